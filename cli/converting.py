"""The command that writes .tri files."""

from pathlib import Path
from typing import Annotated

import typer

import taichi_svo

from .console import reporting
from .flags import Json, Keywords, Quiet, Verbose, with_flags_of
from .results import print_result


@with_flags_of(taichi_svo.convert)
def convert(
    *,
    source: Annotated[
        Path, typer.Argument(metavar="MESH", help=" ".join(taichi_svo.file_extensions("mesh")))
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: MESH.tri.")
    ] = None,
    keywords: Keywords,
    as_json: Json = False,
    verbose: Verbose = False,
    quiet: Quiet = False,
) -> None:
    """Write a mesh as .tri and .tridata."""
    with reporting(verbose, quiet) as console:
        path = taichi_svo.convert(source, output, progress=console.progress, **keywords())
        triangles, seconds = taichi_svo.info(path)["triangles"], console.seconds
        facts = {"triangles": triangles, "seconds": seconds, "stages": console.finish()}
        summary = f"{path}: {triangles:,} triangles, in {seconds:.1f} s"
        print_result(facts | {"outputs": [str(path)]}, summary, as_json, quiet)
