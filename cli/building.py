"""The commands that write trees: build and export."""

from pathlib import Path
from typing import Annotated

import typer

import taichi_svo

from .batches import report_results
from .console import reporting
from .flags import Json, Keywords, Quiet, Verbose, with_flags_of
from .results import describe_build, print_result

_MESHES, _VOXELS, _OUTPUTS = (
    " ".join(taichi_svo.file_extensions(role)) for role in ("mesh", "voxels", "output")
)

_INPUT = f"A mesh or points: {_MESHES}. Or voxels: {_VOXELS}. Also in .gz or .zip."
Inputs = Annotated[
    list[Path], typer.Argument(metavar="INPUT...", help=f"{_INPUT} Or folders of those.")
]


@with_flags_of(taichi_svo.build_many)
def build(
    *,
    sources: Inputs,
    output: Annotated[
        list[Path] | None,
        typer.Option(
            "--output",
            "-o",
            help=f"Repeatable: {_OUTPUTS}. For several inputs, like 'DIR/{{stem}}.npy'. "
            "Default: INPUT.octree.",
        ),
    ] = None,
    keywords: Keywords,
    as_json: Json = False,
    verbose: Verbose = False,
    quiet: Quiet = False,
) -> None:
    """Voxelize meshes into sparse voxel octrees, DAGs or other voxel formats.

    The smallest file is an .ssvdag, with --compact if it has colours.
    """
    with reporting(verbose, quiet) as console:
        names = output or "{folder}/{stem}.octree"
        results = taichi_svo.build_many(sources, names, progress=console.progress, **keywords())
        report_results(results, sources, console, as_json, quiet, keywords()["merge"])


@with_flags_of(
    taichi_svo.build,
    only=(
        "crop",
        "compact",
        "simplify",
        "up",
        "fill",
        "seal",
        "geometry_only",
        "threshold",
        "confine",
        "memory_limit",
        "arch",
        "temp_dir",
    ),
)
def export(
    *,
    source: Annotated[Path, typer.Argument(metavar="TREE", help=_VOXELS)],
    out: Annotated[Path | None, typer.Argument(metavar="[OUT]", help=_OUTPUTS)] = None,
    output: Annotated[
        list[Path] | None, typer.Option("--output", "-o", help="Instead of OUT. Repeatable.")
    ] = None,
    grid_size: Annotated[
        int | None,
        typer.Option("--grid-size", "-s", metavar="N", help="A coarser grid than the tree's."),
    ] = None,
    keywords: Keywords,
    as_json: Json = False,
    verbose: Verbose = False,
    quiet: Quiet = False,
) -> None:
    """Write a tree in another format, which the extension picks."""
    with reporting(verbose, quiet) as console:
        if not (outputs := [*filter(None, [out]), *(output or [])]):
            raise taichi_svo.OptionError("Name the output, as OUT or with -o.")
        name = source.name.lower().removesuffix(".gz")
        if not name.endswith(taichi_svo.file_extensions("voxels")):
            taichi_svo.load(source)  # This says what is wrong with it.
        tree = taichi_svo.build(source, grid_size, outputs, progress=console.progress, **keywords())
        print_result(*describe_build(tree.describe(), tree.outputs, console), as_json, quiet)
