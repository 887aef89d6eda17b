"""The commands that write trees and meshes: build, convert, export and distance."""

from pathlib import Path
from typing import Annotated

import typer

import taichi_svo

from .console import reporting
from .flags import Json, Keywords, Quiet, Verbose, with_flags_of
from .results import describe_build, print_result

_MESHES, _VOXELS, _OUTPUTS = (
    " ".join(taichi_svo.file_extensions(role)) for role in ("mesh", "voxels", "output")
)

Input = Annotated[
    Path, typer.Argument(metavar="INPUT", help=f"A mesh: {_MESHES}. Or voxels: {_VOXELS}.")
]


@with_flags_of(taichi_svo.build)
def build(
    *,
    source: Input,
    output: Annotated[
        list[Path] | None,
        typer.Option("--output", "-o", help=f"Repeatable: {_OUTPUTS}. Default: INPUT.octree."),
    ] = None,
    keywords: Keywords,
    as_json: Json = False,
    verbose: Verbose = False,
    quiet: Quiet = False,
) -> None:
    """Voxelize a mesh into a sparse voxel octree, a DAG or another voxel format."""
    with reporting(verbose, quiet) as console:
        outputs = output or [source.parent / f"{source.stem}.octree"]
        tree = taichi_svo.build(source, output=outputs, progress=console.progress, **keywords())
        print_result(*describe_build(tree, console), as_json, quiet)


@with_flags_of(taichi_svo.convert)
def convert(
    *,
    source: Annotated[Path, typer.Argument(metavar="MESH", help=_MESHES)],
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


@with_flags_of(taichi_svo.build, only=("geometry_only", "memory_limit", "arch", "temp_dir"))
def export(
    *,
    source: Annotated[Path, typer.Argument(metavar="TREE", help=_VOXELS)],
    output: Annotated[Path, typer.Argument(metavar="OUT", help=_OUTPUTS)],
    grid_size: Annotated[
        int | None, typer.Option("--grid-size", "-s", help="A coarser grid than the tree's.")
    ] = None,
    keywords: Keywords,
    as_json: Json = False,
    verbose: Verbose = False,
    quiet: Quiet = False,
) -> None:
    """Write a tree in another format, which the extension picks."""
    with reporting(verbose, quiet) as console:
        if source.suffix.lower() not in taichi_svo.file_extensions("voxels"):
            taichi_svo.load(source)  # which says what is wrong with it
        tree = taichi_svo.build(source, grid_size, output, progress=console.progress, **keywords())
        print_result(*describe_build(tree, console), as_json, quiet)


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
