"""The commands that write trees and meshes: build, convert, export and distance."""

from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

import taichi_svo

from . import options as opt
from .console import reporting
from .results import describe_build, print_result

_VOXEL_SUFFIXES = (".octree", ".svdag", ".binvox", ".moctree", ".npy", ".npz")
_OUTPUTS = ".octree .svdag .binvox .moctree .vox .ply .glb .obj .npy .npz"

Input = Annotated[Path, typer.Argument(metavar="INPUT", help="A mesh, a .tri or a voxel file.")]


class ColorMode(str, Enum):
    model = "model"
    linear = "linear"
    normal = "normal"
    fixed = "fixed"


def build(
    source: Input,
    output: Annotated[
        list[Path] | None,
        typer.Option("--output", "-o", help=f"Repeatable: {_OUTPUTS}. Default: INPUT.octree."),
    ] = None,
    grid_size: Annotated[
        int | None,
        typer.Option("--grid-size", "-s", help="A power of two. Default: 1024 for a mesh."),
    ] = None,
    memory_limit: opt.MemoryLimit = opt.MEMORY_LIMIT,
    arch: opt.Arch = opt.Backend.auto,
    dag: Annotated[bool, typer.Option("--dag", help="Also write an .svdag.")] = False,
    payload: Annotated[bool, typer.Option("--payload", help="Store colours and normals.")] = False,
    geometry_only: opt.GeometryOnly = False,
    color: Annotated[
        ColorMode | None, typer.Option("--color", "-c", help="Where colours come from.")
    ] = None,
    fixed_color: Annotated[
        str | None, typer.Option(metavar="R,G,B", help="For -c fixed, from 0 to 1.")
    ] = None,
    levels: Annotated[bool, typer.Option("--levels", help="Payloads for inner nodes.")] = False,
    texture: opt.Texture = None,
    solid: opt.Solid = False,
    voxel_size: opt.VoxelSize = None,
    bounds: opt.Bounds = None,
    temp_dir: opt.TempDir = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, or 'local'.")
    ] = None,
    as_json: opt.Json = False,
    verbose: opt.Verbose = False,
    quiet: opt.Quiet = False,
) -> None:
    """Voxelize a mesh into a sparse voxel octree, a DAG or another voxel format."""
    with reporting(verbose, quiet) as console:
        outputs = output or [source.parent / f"{source.stem}.octree"]
        tree = taichi_svo.build(
            source,
            grid_size,
            outputs,
            arch=arch.value,
            memory_limit=memory_limit,
            temp_dir=temp_dir,
            dag=dag,
            payload=payload or None,
            geometry_only=geometry_only,
            color=color and color.value,
            fixed_color=opt.numbers("--fixed-color", fixed_color, 3),
            levels=levels,
            texture=texture,
            solid=solid,
            voxel_size=voxel_size,
            bounds=opt.numbers("--bounds", bounds, 6),
            scheduler=scheduler,
            progress=console.progress,
        )
        print_result(*describe_build(tree, console), as_json, quiet)


def convert(
    source: Annotated[Path, typer.Argument(metavar="MESH")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: MESH.tri.")
    ] = None,
    geometry_only: opt.GeometryOnly = False,
    recompute_normals: Annotated[
        bool, typer.Option("--recompute-normals", "-r", help="Store the faces' own normals.")
    ] = False,
    texture: opt.Texture = None,
    memory_limit: opt.MemoryLimit = opt.MEMORY_LIMIT,
    temp_dir: opt.TempDir = None,
    as_json: opt.Json = False,
    verbose: opt.Verbose = False,
    quiet: opt.Quiet = False,
) -> None:
    """Write a mesh as .tri and .tridata."""
    with reporting(verbose, quiet) as console:
        path = taichi_svo.convert(
            source,
            output,
            geometry_only=geometry_only,
            recompute_normals=recompute_normals,
            texture=texture,
            memory_limit=memory_limit,
            temp_dir=temp_dir,
            progress=console.progress,
        )
        triangles, seconds = taichi_svo.info(path)["triangles"], console.seconds
        facts = {"triangles": triangles, "seconds": seconds, "stages": console.finish()}
        summary = f"{path}: {triangles:,} triangles, in {seconds:.1f} s"
        print_result(facts | {"outputs": [str(path)]}, summary, as_json, quiet)


def export(
    source: Annotated[Path, typer.Argument(metavar="TREE")],
    output: Annotated[Path, typer.Argument(metavar="OUT", help=_OUTPUTS)],
    grid_size: Annotated[
        int | None, typer.Option("--grid-size", "-s", help="A coarser grid than the tree's.")
    ] = None,
    geometry_only: opt.GeometryOnly = False,
    memory_limit: opt.MemoryLimit = opt.MEMORY_LIMIT,
    arch: opt.Arch = opt.Backend.auto,
    temp_dir: opt.TempDir = None,
    as_json: opt.Json = False,
    verbose: opt.Verbose = False,
    quiet: opt.Quiet = False,
) -> None:
    """Write a tree in another format, which the extension picks."""
    with reporting(verbose, quiet) as console:
        if source.suffix.lower() not in _VOXEL_SUFFIXES:
            taichi_svo.load(source)  # which says what is wrong with it
        tree = taichi_svo.build(
            source,
            grid_size,
            output,
            arch=arch.value,
            memory_limit=memory_limit,
            temp_dir=temp_dir,
            geometry_only=geometry_only,
            progress=console.progress,
        )
        print_result(*describe_build(tree, console), as_json, quiet)


def distance(
    source: Input,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FIELD.npz")],
    grid_size: Annotated[
        int | None,
        typer.Option("--grid-size", "-s", help="Default: 256 for a mesh, else the input's own."),
    ] = None,
    solid: opt.Solid = False,
    voxel_size: opt.VoxelSize = None,
    bounds: opt.Bounds = None,
    memory_limit: opt.MemoryLimit = opt.MEMORY_LIMIT,
    arch: opt.Arch = opt.Backend.auto,
    as_json: opt.Json = False,
    verbose: opt.Verbose = False,
    quiet: opt.Quiet = False,
) -> None:
    """Store the exact distance to the surface at each voxel, negative inside solids."""
    with reporting(verbose, quiet) as console:
        field = taichi_svo.distance_field(
            source,
            grid_size,
            output,
            arch=arch.value,
            memory_limit=memory_limit,
            solid=solid,
            voxel_size=voxel_size,
            bounds=opt.numbers("--bounds", bounds, 6),
            progress=console.progress,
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
