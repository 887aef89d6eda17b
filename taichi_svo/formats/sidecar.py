"""NAME.octree.json and NAME.svdag.json: what the inherited formats have no room for."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from taichi_svo.core.errors import InputError, warn
from taichi_svo.core.grid import Cube, Grid, stored_grid
from taichi_svo.core.stream import Layout
from taichi_svo.formats.finding import companion
from taichi_svo.formats.text import read_text

SUFFIX = ".json"
_FORMAT = "taichi-svo sidecar"
_CHECKSUMS = ("crc32", "data_crc32")
_VERSIONS = (1, 2)  # 2 has a shape. A grid that fills its cube is still written as 1.


@dataclass(frozen=True)
class Sidecar:
    cube: Cube
    voxels: int
    nodes: int  # ties the sidecar to its tree
    payload: bool
    levels: bool
    shape: tuple[int, int, int] | None
    crc32: int | None = None  # of a DAG's main file
    data_crc32: int | None = None  # of its payloads, unless they are compact and bring their own

    @classmethod
    def of(cls, layout: Layout, voxels: int, nodes: int) -> "Sidecar":
        grid = layout.grid
        return cls(grid.cube, voxels, nodes, layout.payload, layout.levels, grid.stored_shape)

    def grid(self, depth: int) -> Grid:
        return stored_grid(self.cube, depth, self.shape)

    def encode(self) -> bytes:
        fields = {
            "format": _FORMAT,
            "version": 2 if self.shape else 1,
            "origin": self.cube.origin,
            "side": self.cube.side,
            "voxels": self.voxels,
            "nodes": self.nodes,
            "payload": self.payload,
            "levels": self.levels,
            **({"shape": self.shape} if self.shape else {}),
        }
        fields |= {name: crc for name in _CHECKSUMS if (crc := getattr(self, name)) is not None}
        return (json.dumps(fields, indent=1) + "\n").encode()


def path_beside(tree: Path) -> Path:
    return companion(tree, tree.suffix.lower() + SUFFIX)


def read(
    tree: Path, depth: int, nodes: int, on_mismatch: Callable[[Sidecar], None] | None = None
) -> Sidecar | None:
    """The sidecar of a tree that has this many nodes, if there is one.

    One that states another number is ignored, unless ``on_mismatch`` raises an error for it.
    """
    path = path_beside(tree)
    if not path.exists():
        return None
    try:
        fields = json.loads(read_text(path))
        if fields["format"] != _FORMAT or fields["version"] not in _VERSIONS:
            raise InputError(f"{path}: is not a version 1 or 2 sidecar. Try a newer taichi-svo.")
        cube = Cube.at(fields["origin"], fields["side"])
        counts = int(fields["voxels"]), int(fields["nodes"])
        shape = tuple(fields["shape"]) if fields["version"] > 1 else None
        checksums = {name: int(fields[name]) for name in _CHECKSUMS if name in fields}
        found = Sidecar(
            cube, *counts, bool(fields["payload"]), bool(fields["levels"]), shape, **checksums
        )
        if not (cube.side > 0 and math.isfinite(cube.side + sum(cube.origin))):
            raise ValueError("the cube is empty or not finite")
        if found.nodes == nodes:
            found.grid(depth)  # which checks the shape
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"{path}: damaged ({error}). Delete it to open the tree without its world position."
        ) from error
    if found.nodes != nodes:
        if on_mismatch:
            on_mismatch(found)
        warn(f"{path}: belongs to another tree and is ignored.")
        return None
    return found
