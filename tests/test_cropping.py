"""Cropping moves a tree by any number of voxels. Dense copies in NumPy are the oracle."""

import numpy as np
import pytest
from support.labels import LABEL
from support.models import box

import taichi_svo
from taichi_svo.api.volume import contents_of


@pytest.fixture(params=["sorting", "kernels"])
def either_way(request, monkeypatch):
    cost = 0 if request.param == "kernels" else 2**62
    monkeypatch.setattr("taichi_svo.pipeline.sources._START_COST", cost)


def _labels(rng):
    """Two solids that touch, and some dust, away from the grid's sides."""
    labels, low = np.zeros((128,) * 3, np.uint16), rng.integers(0, 30, 3) * rng.integers(0, 2, 3)
    inner = labels[tuple(map(slice, low, low + rng.integers(80, 98, 3)))]
    inner[rng.random(inner.shape) < 0.002] = 9
    inner[:, :70, :66], inner[40:, :70, :66] = 1, 2
    return labels


@pytest.mark.parametrize("seed", range(3))
def test_values_move_with_their_voxels(backend, either_way, small_chunks, seed):
    labels = _labels(np.random.default_rng(seed))
    coords = np.argwhere(labels)
    channels = {LABEL: labels[labels != 0]} if seed else None
    taichi_svo.from_coords(coords, 128, channels=channels, origin=(1, 2, 3)).save("t.svdag")
    if seed == 2:
        small_chunks(20_000)
    tree = taichi_svo.build("t.svdag", output="u.svdag", crop=True, arch=backend, memory_limit=16)
    low, high = coords.min(axis=0), coords.max(axis=0)
    expected = labels[tuple(map(slice, low, high + 1))]
    assert (tree.shape, tree.origin) == (expected.shape, tuple(np.add(low, (1, 2, 3))))
    assert np.array_equal(tree.to_dense(), expected != 0)
    assert not seed or np.array_equal(tree.channel(LABEL), expected[tuple(tree.coords().T)])


def test_a_large_solid_stays_in_spans():
    low, high = np.array([37.5, 1001.5, 514.5]), np.array([2001.5, 2040.5, 1700.5])
    taichi_svo.build(box(low, high), 2048, "t.svdag", solid=True, bounds=(0, 0, 0, *[2048] * 3))
    tree = taichi_svo.load("t.svdag", crop=True)
    assert tree.origin == (37, 1001, 514) and tree.shape == (1965, 1040, 1187)
    assert tree.voxel_count == 1965 * 1040 * 1187
    # The nodes of a full box are those of each level's own box.
    assert tree.node_count == sum(np.prod(-(-np.array(tree.shape) // 2**h)) for h in range(12))
    chunks = contents_of(tree).source.chunks(1 << 20)
    assert sum(chunk.listed_count for chunk in chunks) < tree.voxel_count / 10


def test_scattered_voxels_in_a_huge_grid():
    coords = np.random.default_rng(0).integers(5, 2**21, (3000, 3))
    taichi_svo.from_coords(coords).save("t.svdag", crop=True)
    found = taichi_svo.load("t.svdag").coords()
    assert sorted(found.tolist()) == sorted((coords - coords.min(axis=0)).tolist())
