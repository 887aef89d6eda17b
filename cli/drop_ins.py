"""ooc_svo_builder's four commands, with their flags, defaults and output names.

They use argparse, which takes single-dash words such as -levels.
"""

import argparse
from pathlib import Path

import taichi_svo

from .console import reporting
from .results import describe_build, print_result

_LEAST_MEMORY_LIMIT = 16
_COLOR_MODES = ("model", "linear", "normal", "fixed")


def tri_convert() -> None:
    _convert("tri_convert", geometry_only=False)


def tri_convert_binary() -> None:
    _convert("tri_convert_binary", geometry_only=True)


def svo_builder() -> None:
    _build("svo_builder", geometry_only=False)


def svo_builder_binary() -> None:
    _build("svo_builder_binary", geometry_only=True)


def partition_count(grid_size: int, memory_limit: int) -> int:
    """Return the partition count that ooc_svo_builder puts into the output's name."""
    megabytes, partitions = grid_size**3 >> 20, 1
    while megabytes > memory_limit:
        megabytes, partitions = megabytes // 8, partitions * 8
    return partitions


def _convert(name: str, geometry_only: bool) -> None:
    parser = argparse.ArgumentParser(name, description="Write MODEL.tri and MODEL.tridata.")
    parser.add_argument("-f", type=Path, required=True, metavar="MODEL")
    parser.add_argument("-r", action="store_true", help="store the faces' own normals")
    given = parser.parse_args()
    with reporting() as console:
        path = taichi_svo.convert(
            given.f,
            geometry_only=geometry_only,
            recompute_normals=given.r,
            progress=console.progress,
        )
        console.finish()
        print_result({}, f"{path}: {taichi_svo.info(path)['triangles']:,} triangles", False)


def _build(name: str, geometry_only: bool) -> None:
    parser = argparse.ArgumentParser(name, description="Write X{grid}_{partitions}.octree.")
    parser.add_argument("-f", type=Path, required=True, metavar="X.tri")
    parser.add_argument("-s", type=int, default=1024, metavar="GRID", help="default 1024")
    parser.add_argument("-l", type=int, default=2048, metavar="MB", help="default 2048")
    parser.add_argument(
        "-d", type=float, default=0.1, metavar="SHARE", help="extra memory: 0.2 or 20 is a fifth"
    )
    parser.add_argument("-levels", action="store_true", help="payloads for inner nodes")
    parser.add_argument("-c", default="model", metavar="|".join(_COLOR_MODES))
    parser.add_argument("-v", action="store_true", help="stage times and tracebacks")
    given = parser.parse_args()
    if given.l < 1 or not given.d >= 0:
        parser.error("-l must be positive, and -d must not be negative")
    taichi_svo.preload()
    extra = given.d if given.d < 1 else given.d / 100
    output = f"{given.f.stem}{given.s}_{partition_count(given.s, given.l)}.octree"
    with reporting(given.v) as console:
        if given.s < 2 or given.s.bit_count() != 1:  # Other readers know only full cubes.
            raise taichi_svo.OptionError(f"-s must be a power of two, not {given.s}.")
        if given.c not in _COLOR_MODES:  # ooc_svo_builder also warns and goes on.
            console.say(f"Warning: unknown colour mode {given.c!r}; using model.")
            given.c = "model"
        tree = taichi_svo.build(
            given.f,
            given.s,
            given.f.parent / output,
            memory_limit=max(given.l * (1 + extra), _LEAST_MEMORY_LIMIT),
            payload=not geometry_only,
            color=None if geometry_only else given.c,
            levels=given.levels,
            progress=console.progress,
        )
        print_result(*describe_build(tree.describe(), tree.outputs, console), as_json=False)
