"""The commands that draw: render and view."""

from pathlib import Path
from typing import Annotated

import typer

import taichi_svo

from .console import reporting
from .flags import Json, Keywords, Quiet, Verbose, with_flags_of
from .results import print_result

File = Annotated[Path, typer.Argument(metavar="FILE", help="A tree, voxels, a field or a mesh.")]


@with_flags_of(taichi_svo.render)
@with_flags_of(taichi_svo.Camera, into="camera_keywords")
def render(
    *,
    file: File,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: FILE with .png added.")
    ] = None,
    keywords: Keywords,
    camera_keywords: Keywords,
    as_json: Json = False,
    verbose: Verbose = False,
    quiet: Quiet = False,
) -> None:
    """Draw a tree or a distance field to a PNG, without a display."""
    with reporting(verbose, quiet) as console:
        path = output or file.parent / f"{file.name}.png"  # MODEL.png is often its texture.
        camera = taichi_svo.Camera(**camera_keywords())
        picture = taichi_svo.render(file, path, camera=camera, **keywords())
        height, width, _ = picture.pixels.shape
        facts = {
            "method": picture.method,
            "level": picture.level,
            "width": width,
            "height": height,
            "arch": picture.arch,
            "seconds": console.seconds,
            "rays_per_second": picture.rays_per_second,
            "lookups_per_pixel": picture.lookups_per_pixel,
            "pixel_level_lookups": picture.pixel_level_lookups,
            "outputs": [str(path)],
        }
        summary = f"{path}: {width}x{height}, on {picture.arch} in {console.seconds:.1f} s"
        print_result(facts, summary, as_json, quiet)


@with_flags_of(taichi_svo.view)
@with_flags_of(taichi_svo.Camera, into="camera_keywords")
def view(
    file: File, keywords: Keywords, camera_keywords: Keywords, verbose: Verbose = False
) -> None:
    """Open a window. Drag or arrows orbit, the wheel or W and S zoom, R resets, Q quits."""
    with reporting(verbose):
        taichi_svo.view(file, camera=taichi_svo.Camera(**camera_keywords()), **keywords())
