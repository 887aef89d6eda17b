"""Chunks keep every channel and their solid spans, against plain dense arrays."""

import pickle

import numpy as np
import pytest
from support import oracle

from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import Channel
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.coarsen import coarsened_chunks
from taichi_svo.core.grid import Cell
from taichi_svo.storage.spool import Spool
from taichi_svo.storage.spooled_tree import StoredChunk

DEPTH = 6
HEAT = Channel("heat", np.float32, fill=0.25, coarsening="mean")
WIND = Channel("wind", np.float32, 3, fill=3**-0.5, coarsening="normalized mean")
LABEL = Channel("label", np.int16, fill=-1, coarsening="first")
GAP = Channel("gap", np.int32, 2, fill=400, coarsening="least")
CHANNELS = (HEAT, WIND, LABEL, GAP)


def _model():
    """(chunk, which Morton keys are set, each channel's value at every key)."""
    rng = np.random.default_rng(0)
    spans = {8: 1, 64: 2, 136: 1, 1024: 3}  # by brick
    is_set, in_span = rng.random(8**DEPTH) < 0.01, np.zeros(8**DEPTH, bool)
    for brick, span in spans.items():
        in_span[64 * brick :][: 64 * 8**span] = True
    is_set &= ~in_span
    dense = {c: rng.uniform(0, 999, c.shape_for(8**DEPTH)).astype(c.dtype) for c in CHANNELS}
    listed = {c: values[is_set] for c, values in dense.items()}
    shared = {c: values[64 * np.array(list(spans))] for c, values in dense.items()}
    shared[WIND] /= np.linalg.norm(shared[WIND], axis=1)[:, None]
    for channel, values in dense.items():
        values[in_span] = shared[channel].repeat([64 * 8**span for span in spans.values()], axis=0)
    masks = np.packbits(is_set, bitorder="little").view(np.uint64)
    masks[list(spans)] = 2**64 - 1
    keys = np.flatnonzero(masks)
    solid_spans = np.array([spans.get(key, 0) for key in keys.tolist()], np.int32)
    is_set |= in_span
    chunk = Chunk(Cell(DEPTH), keys, masks[keys], is_set.sum(), listed, solid_spans, shared)
    return chunk, is_set, dense


def _assert_holds(chunks, keys, values):
    plain = [piece for chunk in chunks for piece in chunk.expanded(700)]
    assert max(piece.voxel_count for piece in plain) <= 700
    assert sum(chunk.voxel_count for chunk in chunks) == len(keys)
    assert np.array_equal(np.concatenate([piece.voxel_keys() for piece in plain]), keys)
    for channel in CHANNELS:
        found = np.concatenate([piece.channels[channel] for piece in plain])
        assert found.dtype == channel.dtype and np.allclose(found, values[channel], rtol=1e-6)


def test_splitting_spilling_and_sending():
    chunk, is_set, dense = _model()
    pieces = list(chunk.split(100))
    assert len(pieces) > 20 and all(len(piece.channels[HEAT]) <= 100 for piece in pieces)
    assert all(oracle.key_of(piece.cell.corner) <= 64 * piece.keys[0] for piece in pieces)
    spool = Spool(Budget(total=1000))
    stored = [StoredChunk.put(spool, piece) for piece in pieces]
    copies = pickle.loads(pickle.dumps([entry.load() for entry in stored]))
    assert sum(np.count_nonzero(piece.solid_spans) for piece in copies) == 4
    _assert_holds(copies, np.flatnonzero(is_set), {c: v[is_set] for c, v in dense.items()})


@pytest.mark.parametrize("most", [64, 10**6])
@pytest.mark.parametrize("dropped", [1, 2, 3, 5])
def test_coarsening(dropped, most):
    chunk, is_set, dense = _model()
    groups = is_set.reshape(-1, 8**dropped)
    cells = np.flatnonzero(groups.any(axis=1))

    def pooled(channel, rule):
        values = dense[channel].reshape(*groups.shape, -1).astype(float)
        return np.array([rule(values[cell][groups[cell]]) for cell in cells]).squeeze()

    expected = {
        HEAT: pooled(HEAT, np.mean),
        WIND: pooled(WIND, lambda v: v.sum(axis=0) / np.linalg.norm(v.sum(axis=0))),
        LABEL: pooled(LABEL, lambda v: v[0]),
        GAP: pooled(GAP, lambda v: v.min(axis=0)),
    }
    coarse = list(coarsened_chunks(chunk.split(most), DEPTH - dropped, dropped, CHANNELS))
    spans = [piece.solid_spans for piece in coarse if piece.solid_spans is not None]
    assert sum(map(np.count_nonzero, spans)) == max(3 - dropped, 0)
    _assert_holds(coarse, cells, expected)
