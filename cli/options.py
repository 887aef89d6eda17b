"""Options that several commands share."""

from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

import taichi_svo


class Backend(str, Enum):
    auto = "auto"
    cpu = "cpu"
    cuda = "cuda"
    vulkan = "vulkan"
    metal = "metal"


MEMORY_LIMIT = 2048

Arch = Annotated[Backend, typer.Option(help="Back end. auto takes CUDA, else Metal, else the CPU.")]
MemoryLimit = Annotated[
    int, typer.Option("--memory-limit", "-l", metavar="MB", help="Beside Python and Taichi.")
]
TempDir = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="For scratch files. Default: the output's folder."),
]
Texture = Annotated[
    Path | None, typer.Option(metavar="IMAGE", help="A texture for a model that has UVs.")
]
GeometryOnly = Annotated[bool, typer.Option("--geometry-only", help="No colours or normals.")]
Solid = Annotated[bool, typer.Option("--solid", help="Fill the inside of a closed mesh.")]
VoxelSize = Annotated[
    float | None, typer.Option(metavar="X", help="Instead of -s: the exact side of a voxel.")
]
Bounds = Annotated[
    str | None,
    typer.Option(metavar="X0,Y0,Z0,X1,Y1,Z1", help="Fix the cube, and clip what lies outside."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Stage times and tracebacks.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Only warnings and errors.")]


def numbers(flag: str, text: str | None, count: int) -> list[float] | None:
    if text is None:
        return None
    try:
        values = [float(word) for word in text.split(",")]
    except ValueError:
        values = []
    if len(values) != count:
        raise taichi_svo.OptionError(f"{flag} needs {count} numbers between commas, not {text!r}.")
    return values
