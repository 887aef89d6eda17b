"""The command that writes distance fields."""

from pathlib import Path
from typing import Annotated

import typer

import taichi_svo

from .building import Input
from .console import reporting
from .flags import Json, Keywords, Quiet, Verbose, with_flags_of
from .results import print_result


@with_flags_of(taichi_svo.distance_field)
def distance(
    *,
    source: Input,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FIELD.npz")],
    grid_size: Annotated[
        int | None,
        typer.Option("--grid-size", "-s", help="Default: 256 for a mesh, else the input's own."),
    ] = None,
    keywords: Keywords,
    as_json: Json = False,
    verbose: Verbose = False,
    quiet: Quiet = False,
) -> None:
    """Store the exact distance to the surface at each voxel, negative inside solids."""
    with reporting(verbose, quiet) as console:
        field = taichi_svo.distance_field(
            source, grid_size, output, progress=console.progress, **keywords()
        )
        low, high = float(field.distances.min()), float(field.distances.max())
        facts = {
            "grid_size": field.grid_size,
            "min_distance": low,
            "max_distance": high,
            "seconds": console.seconds,
            "stages": console.finish(),
            "outputs": [str(output)],
        }
        summary = f"{output}: distances from {low:.4g} to {high:.4g} in a grid of {field.grid_size}"
        print_result(facts, summary, as_json, quiet)
