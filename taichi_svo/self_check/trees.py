"""The checks of what is made from voxels."""

from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import COLOR
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import BRICK_HEIGHT, Cell, Cube, Grid
from taichi_svo.dag import ssvdag, walk
from taichi_svo.dag.builder import DagBuilder
from taichi_svo.dag.expand import expand
from taichi_svo.dag.levels import symmetric
from taichi_svo.dag.levels.merge import merged
from taichi_svo.dag.levels.node_files import ShortNodes, unfolded
from taichi_svo.dag.reducer import NodeTable
from taichi_svo.distance.transform import distances_of
from taichi_svo.formats.voxels.arrays import ListedVoxels
from taichi_svo.formats.voxels.strips import Strips
from taichi_svo.octree.assembler import Position
from taichi_svo.octree.encoder import ChunkEncoder
from taichi_svo.octree.format import NODE
from taichi_svo.operations.shifting import ShiftedVoxels
from taichi_svo.query.batched import Queries
from taichi_svo.query.index import TreeIndex
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.self_check.voxels import differing
from taichi_svo.storage.spooled_tree import SpooledTree


def check_octree(device: Device) -> str | None:
    source = _source(np.random.default_rng(0).random((32,) * 3) < 0.03)
    (chunk,), encoder = source.chunks(1 << 20), ChunkEncoder(device, source.layout)
    numbered = encoder.number(chunk)
    records = np.empty(numbered.node_records, NODE)
    encoder.emit_nodes(numbered, Position(), records)
    keys, nodes = np.zeros(1, np.int64), records[-1:]
    for _ in range(source.layout.depth):
        offsets = nodes["offsets"].copy().view(np.int8).reshape(-1, 8)
        parents, octants = np.nonzero(offsets >= 0)
        children = nodes["base"][parents] + offsets[parents, octants]
        keys, nodes = (keys[parents] << 3) | octants, records.take(children, mode="clip")
    return differing("leaves", keys, chunk.voxel_keys())


def check_dag(device: Device) -> str | None:
    """Check the reduction of a tree in which each of 2048 bricks stands about four times."""
    if fault := _check_crowded_table(device):
        return fault
    rng, depth, budget = np.random.default_rng(0), 7, Budget()
    masks = rng.choice(rng.integers(1, 2**63, 2048, np.uint64), 8192)
    keys = np.sort(rng.choice(8 ** (depth - BRICK_HEIGHT), len(masks), replace=False))
    builder, pieces = DagBuilder(device, depth, budget), []
    builder.add(Chunk.of_bricks(Cell(depth), keys, masks))
    builder.write(lambda _, words: pieces.append(words))
    words = np.concatenate(pieces)
    try:
        spans = walk.level_spans(lambda start, stop: words[start:stop], len(words), depth)
        found = np.concatenate([chunk.masks for chunk in expand(words.take, spans, 1 << 20)])
    except walk.DamagedError as error:
        return str(error)
    if spans[-BRICK_HEIGHT].nodes != len(np.unique(masks)):
        return "equal nodes were not merged"
    return differing("bricks", found.view(np.uint8), masks.view(np.uint8))


def _check_crowded_table(device: Device) -> str | None:
    """Rows that share few slots make threads meet, so that a lost atomic shows every time."""
    scratch, ids = Scratch(device), np.tile(np.arange(1, 769, dtype=np.int32), 2)
    found = NodeTable(scratch, 1, hash_mask=511).intern(scratch.upload("rows", ids), len(ids))
    return differing("ids", device.download(found, len(ids), np.int32), ids)


def check_mirrors(device: Device) -> str | None:
    """Check that a symmetric tree's top eight cells become one node, and that it reads back."""
    dense, budget = np.random.default_rng(0).random((16,) * 3) < 0.1, Budget()
    (chunk,) = _source(np.pad(dense, (0, 16), "symmetric")).chunks(1 << 20)
    builder = DagBuilder(device, chunk.cell.height, budget)
    builder.add(chunk)
    levels, depth = merged(builder.levels() or [], budget, device), chunk.cell.height
    if fault := differing("levels", np.array(list(map(len, levels))), np.array([1, 1, 8, 64])):
        return fault
    with TemporaryDirectory() as folder:
        with (path := Path(folder, "tree")).open("wb") as file:
            file.seek(ssvdag.HEADER.size)
            symmetric.write_arrays(levels, depth, budget, device, file)
        try:
            nodes = ShortNodes(ssvdag.Arrays.read(path, depth), budget.file_window)
            (bricks,) = unfolded(nodes, depth, budget)[-1].batches()
        except (walk.DamagedError, InputError):
            return "its nodes cannot be read back"
        del nodes  # Windows cannot delete a file that is mapped.
    return differing("bricks", bricks.view(np.uint8).ravel(), chunk.masks.view(np.uint8))


def check_shifts(device: Device) -> str | None:
    """Check a shift of voxels that each carry the coordinates that they should arrive at."""
    coords = np.argwhere(np.random.default_rng(0).random((32,) * 3) < 0.1)
    low, grid, budget = np.array([5, 2, 19]), Grid.filling(Cube(), 6), Budget()
    source = ListedVoxels("test voxels", coords + low, {COLOR: coords.astype(np.float32)}, grid)
    tree = SpooledTree.of(source, budget)
    (chunk,) = ShiftedVoxels(tree, low, grid, budget, lambda: nullcontext(device)).chunks(1 << 20)
    expected = morton.decode(np.sort(morton.encode(coords)))
    found = np.hstack([chunk.coords(), chunk.channels[COLOR]])
    return differing("voxels", found, np.tile(expected, 2))


def check_layers(device: Device) -> str | None:
    """Rows of 30 cells straddle words, so that neighbouring bricks meet in them."""
    dense, axes = np.random.default_rng(0).random((16, 30, 50)) < 0.3, (0, 2, 1)
    strips = Strips(axes, (16, 30, 50), Budget())
    strips.add(next(_source(dense).chunks(1 << 20)))
    (cells,), (lengths,) = strips.cells(device), strips.runs(device)
    both = np.concatenate([cells, (np.arange(len(lengths)) % 2).repeat(lengths)])
    return differing("cells", both, np.tile(dense.transpose(axes).ravel(), 2))


def check_distances(device: Device) -> str | None:
    dense = np.random.default_rng(0).random((16,) * 3) < 0.005
    cells = np.argwhere(np.ones_like(dense))
    expected = np.linalg.norm(cells[:, None] - np.argwhere(dense), axis=2).min(axis=1)
    return differing("distances", distances_of(device, _source(dense), Budget()).ravel(), expected)


def check_rays(device: Device) -> str | None:
    """Check rays that go up every column, at a slant that keeps them within it."""
    dense = np.random.default_rng(0).random((32,) * 3) < 0.05
    queries = Queries(TreeIndex(_source(dense), Budget(), device), device)
    starts = np.argwhere(np.ones_like(dense[:, :, :1]))
    along = starts[:, None] + np.arange(32)[:, None] * [0, 0, 1]
    met = dense[tuple(along.T)].T
    first = along[np.arange(len(along)), met.argmax(axis=1)]
    hits = queries.raycast(starts + np.array([0.4, 0.4, -1]), np.array([0.01, 0.005, 1]), np.inf)
    return differing("hits", hits.voxel, np.where(met.any(axis=1)[:, None], first, -1))


def _source(dense: Array) -> ListedVoxels:
    return ListedVoxels(
        "test voxels", np.argwhere(dense), {}, Grid.of_shape((0, 0, 0), 1, dense.shape)
    )
