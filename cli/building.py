"""The commands that write trees: build and export."""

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
    Path,
    typer.Argument(
        metavar="INPUT",
        help=f"A mesh or points: {_MESHES}. Or voxels: {_VOXELS}. Also in .gz or .zip.",
    ),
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
        is_packed = source.suffix.lower() in (".gz", ".zip")  # as in bunny.obj.gz
        stem = Path(source.stem).stem if is_packed else source.stem
        outputs = output or [source.parent / f"{stem}.octree"]
        tree = taichi_svo.build(source, output=outputs, progress=console.progress, **keywords())
        print_result(*describe_build(tree, console), as_json, quiet)


@with_flags_of(
    taichi_svo.build, only=("crop", "compact", "geometry_only", "memory_limit", "arch", "temp_dir")
)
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
