"""The commands that report: info and doctor."""

from pathlib import Path
from typing import Annotated

import typer

import taichi_svo

from .console import reporting
from .flags import Json, Keywords, Verbose, with_flags_of
from .results import print_result, table


@with_flags_of(taichi_svo.info)
def info(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    keywords: Keywords,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Describe a tree, a voxel file, a distance field or a mesh."""
    with reporting(verbose):
        facts = taichi_svo.info(file, **keywords())
        facts |= {"verified": True} if keywords()["verify"] else {}
        print_result(facts, table(facts), as_json)


def doctor(as_json: Json = False, verbose: Verbose = False) -> None:
    """List the back ends, and check that each computes correctly."""
    with reporting(verbose):
        findings = taichi_svo.doctor()
        lines = [
            f"{arch:<7} {found['status']:<8} {found['detail']}" for arch, found in findings.items()
        ]
        print_result(findings, "\n".join(lines), as_json)
    if any(found["status"] == "broken" for found in findings.values()):
        raise typer.Exit(1)
