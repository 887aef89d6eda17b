"""The commands that draw: render and view."""

from enum import Enum
from pathlib import Path
from typing import Annotated, Any

import typer

import taichi_svo

from . import options as opt
from .console import reporting
from .results import print_result


class Tracer(str, Enum):
    tree = "tree"
    sphere = "sphere"
    frustum = "frustum"


File = Annotated[Path, typer.Argument(metavar="FILE", help="A tree, voxels or a distance field.")]
Method = Annotated[
    Tracer | None, typer.Option(help="Default: tree, or frustum for a field or an offset.")
]
Size = Annotated[str, typer.Option(metavar="WxH")]
Level = Annotated[int | None, typer.Option(metavar="L", help="Level of detail: a grid of 2^L.")]
Offset = Annotated[
    float, typer.Option(metavar="R", help="Grow the model by a world length; negative shrinks.")
]
Azimuth = Annotated[float | None, typer.Option(help="Degrees around the up axis. Default: 30.")]
Elevation = Annotated[float | None, typer.Option(help="Degrees above the horizon. Default: 20.")]
Zoom = Annotated[float | None, typer.Option(help="1 fits the model; 2 is half as far.")]
Fov = Annotated[float | None, typer.Option(help="Vertical field of view in degrees. Default: 30.")]
Up = Annotated[str | None, typer.Option(metavar="AXIS", help="x, y, z, -x, -y or -z. Default: y.")]
Eye = Annotated[str | None, typer.Option(metavar="X,Y,Z", help="Camera position in the world.")]
Target = Annotated[str | None, typer.Option(metavar="X,Y,Z", help="The point to look at.")]
Shadows = Annotated[bool, typer.Option(help="Cast shadows.")]


def render(
    context: typer.Context,
    file: File,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: FILE with .png added.")
    ] = None,
    samples: Annotated[int, typer.Option(help="Rays for each pixel.")] = 6,
    method: Method = None,
    size: Size = "1280x720",
    level: Level = None,
    offset: Offset = 0.0,
    azimuth: Azimuth = None,
    elevation: Elevation = None,
    zoom: Zoom = None,
    fov: Fov = None,
    up: Up = None,
    eye: Eye = None,
    target: Target = None,
    shadows: Shadows = True,
    memory_limit: opt.MemoryLimit = opt.MEMORY_LIMIT,
    arch: opt.Arch = opt.Backend.auto,
    as_json: opt.Json = False,
    verbose: opt.Verbose = False,
    quiet: opt.Quiet = False,
) -> None:
    """Draw a tree or a distance field to a PNG, without a display."""
    with reporting(verbose, quiet) as console:
        path = output or file.parent / f"{file.name}.png"  # MODEL.png is often its texture
        picture = taichi_svo.render(file, path, samples=samples, **_keywords(context.params))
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


def view(
    context: typer.Context,
    file: File,
    method: Method = None,
    size: Size = "960x600",
    level: Level = None,
    offset: Offset = 0.0,
    azimuth: Azimuth = None,
    elevation: Elevation = None,
    zoom: Zoom = None,
    fov: Fov = None,
    up: Up = None,
    eye: Eye = None,
    target: Target = None,
    shadows: Shadows = True,
    memory_limit: opt.MemoryLimit = opt.MEMORY_LIMIT,
    arch: opt.Arch = opt.Backend.auto,
    verbose: opt.Verbose = False,
) -> None:
    """Open a window. Drag or arrows orbit, the wheel or W and S zoom, R resets, Q quits."""
    with reporting(verbose):
        taichi_svo.view(file, **_keywords(context.params))


def _keywords(given: dict[str, Any]) -> dict[str, Any]:
    """The options that both commands have, as the library takes them."""
    width, _, height = given["size"].lower().partition("x")
    if not (width.isdecimal() and height.isdecimal()):
        raise taichi_svo.OptionError(f"--size must look like 1280x720, not {given['size']!r}.")
    camera = {name: given[name] for name in ("azimuth", "elevation", "zoom", "fov", "up")}
    camera |= {name: opt.numbers(f"--{name}", given[name], 3) for name in ("eye", "target")}
    return {
        **{name: given[name] for name in ("level", "offset", "shadows", "memory_limit")},
        "method": given["method"] and Tracer(given["method"]).value,
        "arch": opt.Backend(given["arch"]).value,
        "size": (int(width), int(height)),
        "camera": taichi_svo.Camera(**{k: v for k, v in camera.items() if v is not None}),
    }
