"""The header and the records of ooc_svo_builder's .octree format."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import InputError, OptionError
from taichi_svo.core.grid import depth_of
from taichi_svo.formats.headers import header_count, read_header

NODES_SUFFIX = ".octreenodes"
DATA_SUFFIX = ".octreedata"
# "offsets" is eight int8: -1 for no child, else the child's rank among its siblings.
NODE = np.dtype([("data", "<i8"), ("base", "<i8"), ("offsets", "<i8")])
DATA = np.dtype([("key", "<i8"), ("payload", "<f4", 6)])
SHARED_RECORD = 1  # the white record of a geometry-only tree
CANCELLED = 1e-6  # A mean normal this short has no direction left.


class NodeRecord(NamedTuple):
    """One NODE. The default is the root of an empty tree."""

    data: int = 0
    base: int = 0
    offsets: int = -1


def _child_offsets() -> Array:
    present = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
    ranks = np.where(present, np.cumsum(present, axis=1, dtype=np.int8) - 1, -1)
    return ranks.astype(np.int8).view("<i8").reshape(256)


CHILD_OFFSETS = _child_offsets()  # the "offsets" field for each child mask


def leading_records(payload: bool) -> Array:
    """Return the first data records: the null one, and for a geometry-only tree the shared one."""
    records = np.zeros(1 if payload else 2, DATA)
    records["payload"][SHARED_RECORD:, :3] = 1
    return records


def mean_payload(children: Sequence[Array]) -> Array:
    """Return an inner node's payload: the mean colour and normalized mean normal of (6,) ones.

    The kernels round at the same steps, so it does not matter where a chunk ends.
    """
    mean: Array = sum(children, np.zeros(6, np.float32)) / np.float32(len(children))
    length = np.sqrt(mean[3] * mean[3] + mean[4] * mean[4] + mean[5] * mean[5])
    mean[3:] *= np.float32(1) / length if length > CANCELLED else np.float32(0)
    return mean


@dataclass(frozen=True)
class Header:
    depth: int
    nodes: int
    data: int

    def encode(self) -> bytes:
        return (
            f"#octreeheader 1\ngridlength {1 << self.depth}\n"
            f"n_nodes {self.nodes}\nn_data {self.data}\nEND\n"
        ).encode()

    @classmethod
    def read(cls, path: Path) -> "Header":
        keywords = ("gridlength", "n_nodes", "n_data")
        fields = read_header(path, "#octreeheader", dict.fromkeys(keywords, 1))
        grid_size, nodes, data = (header_count(path, fields, keyword) for keyword in keywords)
        if not nodes or not data:
            raise InputError(f"{path}: n_nodes and n_data must be at least 1. Build it again.")
        try:
            return cls(depth_of(grid_size), nodes, data)
        except OptionError:
            raise InputError(
                f"{path}: gridlength {grid_size} is not a power of two from 2 to 2097152."
            ) from None
