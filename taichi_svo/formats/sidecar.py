"""NAME.octree.json and NAME.svdag.json: what the inherited formats have no room for."""

import json
import math
from dataclasses import dataclass
from pathlib import Path

from taichi_svo.core.errors import InputError, warn
from taichi_svo.core.grid import Cube
from taichi_svo.core.stream import Layout
from taichi_svo.formats.text import companion, read_text

SUFFIX = ".json"
_FORMAT = "taichi-svo sidecar"
_VERSION = 1


@dataclass(frozen=True)
class Sidecar:
    cube: Cube
    voxels: int
    nodes: int  # ties the sidecar to its tree
    payload: bool
    levels: bool

    @classmethod
    def of(cls, layout: Layout, voxels: int, nodes: int) -> "Sidecar":
        return cls(layout.grid.cube, voxels, nodes, layout.payload, layout.levels)

    def encode(self) -> bytes:
        fields = {
            "format": _FORMAT,
            "version": _VERSION,
            "origin": self.cube.origin,
            "side": self.cube.side,
            "voxels": self.voxels,
            "nodes": self.nodes,
            "payload": self.payload,
            "levels": self.levels,
        }
        return (json.dumps(fields, indent=1) + "\n").encode()


def path_beside(tree: Path) -> Path:
    return companion(tree, tree.suffix.lower() + SUFFIX)


def read(tree: Path, nodes: int) -> Sidecar | None:
    """The sidecar of a tree that has this many nodes, if there is one."""
    path = path_beside(tree)
    if not path.exists():
        return None
    try:
        fields = json.loads(read_text(path))
        if (fields["format"], fields["version"]) != (_FORMAT, _VERSION):
            raise InputError(
                f"{path}: is not a version {_VERSION} sidecar. Try a newer taichi-svo."
            )
        cube = Cube.at(fields["origin"], fields["side"])
        counts = int(fields["voxels"]), int(fields["nodes"])
        found = Sidecar(cube, *counts, bool(fields["payload"]), bool(fields["levels"]))
        if not (cube.side > 0 and math.isfinite(cube.side + sum(cube.origin))):
            raise ValueError("the cube is empty or not finite")
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(
            f"{path}: damaged ({error}). Delete it to open the tree without its world position."
        ) from error
    if found.nodes != nodes:
        warn(f"{path}: belongs to another tree and is ignored.")
        return None
    return found
