"""DAGs: minimal, the same however they are built, and readable by others."""

from pathlib import Path

import numpy as np
import pytest
from support import oracle
from support.models import blob, box, contents, random_grid

import taichi_svo
from taichi_svo.core.budget import Budget
from taichi_svo.dag import format as svdag
from taichi_svo.dag import merge, reducer, repeats
from taichi_svo.runtime import steps


def _repetitive_voxels(seed, depth):
    """A few motifs, placed at random aligned spots, and some noise."""
    rng, size = np.random.default_rng(seed), 2**depth
    width = min(size, 8)
    motifs = [np.argwhere(random_grid(seed + n, width, 0.15)) for n in range(6)]
    spots = rng.integers(0, min(size, 64) // width, (80, 3)) * width
    spots += rng.integers(0, 2, (80, 3)) * max(size - 64, 0)
    noise = rng.integers(0, size, (min(150, size), 3))
    return np.concatenate([noise, *(motifs[rng.integers(6)] + spot for spot in spots)])


@pytest.mark.parametrize("depth", [1, 2, 3, 6, 7, 8, 12, 13, 21])
def test_minimal_with_collisions_and_with_spilling(backend, depth, monkeypatch, small_chunks):
    voxels = _repetitive_voxels(depth, depth)
    tree = taichi_svo.from_coords(voxels, 2**depth, arch=backend)
    tree.save("plain.svdag")
    facts = taichi_svo.info("plain.svdag")
    assert facts["nodes_per_level"] == oracle.dag_level_sizes(voxels, depth)
    assert facts["octree_bytes"] == len(oracle.octree_nodes(voxels, depth))
    assert oracle.read_svdag(Path("plain.svdag"))[0] == set(map(tuple, voxels.tolist()))

    with monkeypatch.context() as patch:
        patch.setattr(reducer, "HASH_MASK", 3)
        tree.save("collided.svdag")
    small_chunks(256)
    monkeypatch.setattr(Budget, "table_bytes", 20_000)
    generations, finish = [], reducer.Reducer.finish
    monkeypatch.setattr(
        reducer.Reducer, "finish", lambda r: generations.append(finish(r)) or generations[-1]
    )
    tree.save("spilled.svdag")
    assert depth < 8 or len(generations[0]) > 1
    monkeypatch.setattr(steps.InlineRunner, "workers", 3)
    monkeypatch.setattr(merge, "LEAST_SHARE_BYTES", 1)
    monkeypatch.setattr(repeats, "MIX", np.full(4, 2**62, np.uint64))
    tree.save("shared.svdag")
    assert contents("collided") == contents("spilled") == contents("shared") == contents("plain")


def test_an_asymmetric_model_is_the_right_way_round(backend):
    bar = box((10.5, 20.5, 30.5), (16.5, 21.5, 30.75))
    taichi_svo.build(bar, 8, "t.svdag", bounds=(10, 20, 30, 18, 28, 38), arch=backend)
    voxels, corners, side = oracle.read_svdag(Path("t.svdag"))
    assert voxels == {(x, y, 0) for x in range(7) for y in range(2)}
    assert (corners, side) == ([10, 20, 30, 18, 28, 38], 8)


@pytest.mark.parametrize(
    "options", [{"payload": False}, {}, {"levels": True}, {"payload": False, "levels": True}]
)
def test_octree_to_dag_and_back(backend, options):
    taichi_svo.build(blob(), 64, "first.octree", dag=True, arch=backend, **options)
    taichi_svo.load("first.octree").save("second.svdag")
    taichi_svo.load("second.svdag", memory_limit=16).save("second.octree")
    assert contents("second") == contents("first")


def test_payloads_leave_the_geometry_shared():
    taichi_svo.build(blob(), 64, "t.svdag")
    colored = Path("t.svdag").read_bytes()
    taichi_svo.build(blob(), 64, "t.svdag", geometry_only=True)
    assert Path("t.svdag").read_bytes() == colored
    assert not Path("t.svdagdata").exists()


def test_outgrowing_the_offsets_is_an_error(monkeypatch):
    monkeypatch.setattr(svdag, "MAX_WORDS", 1000)
    with pytest.raises(taichi_svo.OutputError, match="32-bit offsets"):
        taichi_svo.build(blob(), 64, "t.svdag")
    assert not list(Path().iterdir())
