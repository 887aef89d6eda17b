"""NAME.octree.json and NAME.svdag.json: what the inherited formats have no room for."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from taichi_svo.core.errors import InputError, warn
from taichi_svo.core.grid import MAX_DEPTH, Grid
from taichi_svo.formats.finding import companion
from taichi_svo.formats.text import read_text
from taichi_svo.formats.writer import VERSIONS, Destination, version_for

SUFFIX = ".json"
_FORMAT = "taichi-svo sidecar"
_CHECKSUMS = ("crc32", "data_crc32", "channels_crc32")


@dataclass(frozen=True)
class Sidecar:
    grid: Grid
    voxels: int
    nodes: int  # This ties the sidecar to its tree.
    payload: bool
    levels: bool
    crc32: int | None = None  # of a DAG's main file
    data_crc32: int | None = None  # of its payloads, unless they are compact and bring their own
    channels_crc32: int | None = None  # the fingerprint of the file of further channels


def path_beside(tree: Path) -> Path:
    return companion(tree, tree.suffix.lower() + SUFFIX)


def write(destination: Destination, voxels: int, nodes: int, **checksums: int | None) -> None:
    output, layout = destination.output, destination.layout
    fields = {"format": _FORMAT, "version": version_for(layout), **layout.grid.stored()}
    fields |= {"voxels": voxels, "nodes": nodes, "payload": layout.payload, "levels": layout.levels}
    fields |= {name: crc for name, crc in checksums.items() if crc is not None}
    text = json.dumps(fields, indent=1) + "\n"
    output.create(output.path.suffix.lower() + SUFFIX).write(text.encode())


def read(
    tree: Path, depth: int, nodes: int, on_mismatch: Callable[[Sidecar], None] | None = None
) -> Sidecar | None:
    """Return the sidecar of a tree that has this many nodes, if there is one.

    One that states another number is ignored, unless ``on_mismatch`` raises an error for it.
    """
    path = path_beside(tree)
    if not path.exists():
        return None
    try:
        fields = json.loads(read_text(path))
        if fields["format"] != _FORMAT or fields["version"] not in VERSIONS:
            raise InputError(f"{path}: is not a version 1 to 3 sidecar. Try a newer taichi-svo.")
        if fields["version"] == 2 and "shape" not in fields:
            raise ValueError("the 'shape' is missing")
        counts = int(fields["voxels"]), int(fields["nodes"])
        grid = Grid.from_stored(fields, depth if counts[1] == nodes else MAX_DEPTH)
        checksums = {name: int(fields[name]) for name in _CHECKSUMS if name in fields}
        found = Sidecar(grid, *counts, bool(fields["payload"]), bool(fields["levels"]), **checksums)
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
