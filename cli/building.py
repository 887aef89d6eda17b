"""The commands that write trees: build and export."""

import os
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

import taichi_svo

from .batches import report_batch, report_input
from .console import reporting
from .flags import Json, Keywords, Quiet, Verbose, with_flags_of
from .results import describe_build, print_result

_MESHES, _VOXELS, _OUTPUTS = (
    " ".join(taichi_svo.file_extensions(role)) for role in ("mesh", "voxels", "output")
)

_INPUT = f"A mesh or points: {_MESHES}. Or voxels: {_VOXELS}. Also in .gz or .zip."
Input = Annotated[Path, typer.Argument(metavar="INPUT", help=_INPUT)]


@with_flags_of(taichi_svo.build_many)
def build(
    *,
    sources: Annotated[
        list[Path], typer.Argument(metavar="INPUT...", help=f"{_INPUT} Or folders of those.")
    ],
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
    """Voxelize meshes into sparse voxel octrees, DAGs or other voxel formats."""
    with reporting(verbose, quiet) as console:
        results = taichi_svo.build_many(
            sources,
            output or "{folder}/{stem}.octree",
            progress=console.progress,
            **keywords(),
        )
        if len(sources) > 1 or os.path.isdir(sources[0]):
            with closing(results):
                raise SystemExit(report_batch(results, console, as_json, quiet))
        (result,) = results
        if result.error:
            raise result.error
        if result.status == "built":
            if result.stale and not quiet:
                console.say(f"Built again, because {result.stale}.")
            print_result(*describe_build(result.facts, result.outputs, console), as_json, quiet)
        else:
            report_input(result, console, as_json, quiet)


@with_flags_of(
    taichi_svo.build,
    only=(
        "crop",
        "compact",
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
        print_result(*describe_build(tree.describe(), tree.outputs, console), as_json, quiet)
