"""The commands that report: info and doctor."""

from pathlib import Path
from typing import Annotated

import typer

import taichi_svo

from . import options as opt
from .console import reporting
from .results import print_result, table


def info(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    verify: Annotated[bool, typer.Option("--verify", help="Read and check all of it.")] = False,
    memory_limit: opt.MemoryLimit = opt.MEMORY_LIMIT,
    as_json: opt.Json = False,
    verbose: opt.Verbose = False,
) -> None:
    """Describe a tree, a voxel file, a distance field or a mesh."""
    with reporting(verbose):
        facts = taichi_svo.info(file, verify=verify, memory_limit=memory_limit)
        facts |= {"verified": True} if verify else {}
        print_result(facts, table(facts), as_json)


def doctor(as_json: opt.Json = False, verbose: opt.Verbose = False) -> None:
    """List the back ends, and check that each computes correctly."""
    with reporting(verbose):
        findings = taichi_svo.doctor()
        lines = [
            f"{arch:<7} {found['status']:<8} {found['detail']}" for arch, found in findings.items()
        ]
        print_result(findings, "\n".join(lines), as_json)
    if any(found["status"] == "broken" for found in findings.values()):
        raise typer.Exit(1)
