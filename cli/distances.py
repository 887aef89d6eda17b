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
    output: Annotated[
        list[Path],
        typer.Option(
            "--output",
            "-o",
            help="An .npz. With --band it is repeatable, and also .vdb .glb .obj .ply .stl.",
        ),
    ],
    keywords: Keywords,
    as_json: Json = False,
    verbose: Verbose = False,
    quiet: Quiet = False,
) -> None:
    """Store exact distances to the surface, everywhere or in a band, or make a smooth mesh."""
    with reporting(verbose, quiet) as console:
        field = taichi_svo.distance_field(
            source, output=output, progress=console.progress, **keywords()
        )
        if isinstance(field, taichi_svo.SparseDistanceField):
            (low, high), more = field.extremes, {"voxels": field.voxel_count, "shape": field.shape}
        else:
            low, high, more = float(field.distances.min()), float(field.distances.max()), {}
        facts = {
            "grid_size": field.grid_size,
            **more,
            "min_distance": low,
            "max_distance": high,
            "seconds": console.seconds,
            "stages": console.finish(),
            "outputs": list(map(str, output)),
        }
        names, size = ", ".join(map(str, output)), max(getattr(field, "shape", [field.grid_size]))
        summary = f"{names}: distances from {low:.4g} to {high:.4g} in a grid of {size}"
        print_result(facts, summary, as_json, quiet)
