"""The command that writes training samples."""

from pathlib import Path
from typing import Annotated

import typer

import taichi_svo

from .batches import report_results
from .console import reporting
from .flags import Json, Keywords, Quiet, Verbose, with_flags_of


@with_flags_of(taichi_svo.sample_many)
def sample(
    *,
    sources: Annotated[
        list[Path], typer.Argument(metavar="INPUT...", help="Meshes, or folders of them.")
    ],
    output: Annotated[
        list[Path],
        typer.Option("--output", "-o", help="An .npz. For several inputs, like 'DIR/{stem}.npz'."),
    ],
    keywords: Keywords,
    as_json: Json = False,
    verbose: Verbose = False,
    quiet: Quiet = False,
) -> None:
    """Take points on, near and around a mesh, with normals, colours and signed distances."""
    with reporting(verbose, quiet) as console:
        results = taichi_svo.sample_many(sources, output, progress=console.progress, **keywords())
        report_results(results, sources, console, as_json, quiet, keywords()["merge"])
