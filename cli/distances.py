"""The command that writes distance fields."""

from pathlib import Path
from typing import Annotated

import typer

import taichi_svo

from .batches import report_results
from .building import Inputs
from .console import reporting
from .flags import Json, Keywords, Quiet, Verbose, with_flags_of

_DENSE, _SPARSE = (" ".join(taichi_svo.file_extensions(r)) for r in ("dense field", "sparse field"))


@with_flags_of(taichi_svo.distance_many)
def distance(
    *,
    sources: Inputs,
    output: Annotated[
        list[Path],
        typer.Option(
            "--output",
            "-o",
            help=f"Repeatable: {_DENSE}, or for a band or its mesh {_SPARSE}. "
            "For several inputs, like 'DIR/{stem}.npz'.",
        ),
    ],
    keywords: Keywords,
    as_json: Json = False,
    verbose: Verbose = False,
    quiet: Quiet = False,
) -> None:
    """Store distances to the surface, or make a smooth mesh.

    With --band or --exact they are exact distances to the triangles. Otherwise they are distances
    to the surface voxels' centres, and so are good to about a voxel. A band or a smooth mesh pads
    the grid. The signs of --solid --exact are those of build --rule center.
    """
    with reporting(verbose, quiet) as console:
        results = taichi_svo.distance_many(sources, output, progress=console.progress, **keywords())
        report_results(results, sources, console, as_json, quiet, keywords()["merge"])
