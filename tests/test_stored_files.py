"""Files of every released format version still open, whole.

Each tree holds the voxels below in a grid of 8, at (1, 2, 3) with voxels of 0.5.
"""

import numpy as np
import pytest
from support.samples import ROOT

import taichi_svo

STORED = ROOT / "tests" / "stored"
COORDS = [[1, 0, 0], [0, 2, 0], [7, 6, 5]]
COLORS = [[1, 0, 0], [0, 0.5, 0], [0.25, 0.25, 1]]  # which a compact payload holds exactly
CUBES = ["v1/tree.octree", "v1/tree.svdag", "v1/tree.npz", "v2/tree.ssvdag", "v2/compact.ssvdag"]
BOXES = ["v2/box.octree", "v2/box.svdag", "v2/box.npz", "v2/compact_box.svdag"]
LABELLED = ["v3/labels.octree", "v3/labels.svdag", "v3/labels.ssvdag", "v3/labels.npz"]


@pytest.mark.parametrize("name", CUBES + BOXES + LABELLED)
def test_trees(name):
    tree = taichi_svo.load(STORED / name)
    assert (tree.grid_size, tree.origin, tree.voxel_size) == (8, (1, 2, 3), 0.5)
    assert tree.shape == ((8, 7, 6) if name in BOXES else (8, 8, 8))
    assert (tree.coords().tolist(), tree.colors().tolist()) == (COORDS, COLORS)
    assert np.array_equal(tree.normals(), np.eye(3))
    assert taichi_svo.info(STORED / name, verify=True)["voxels"] == 3


@pytest.mark.parametrize("name", LABELLED)
def test_further_channels(name):
    tree = taichi_svo.load(STORED / name)
    assert taichi_svo.Channel("label", np.uint16, fill=7, coarsening="greatest") in tree.channels
    assert tree.channel("label").tolist() == [300, 2, 2]
    assert tree.channel("wind", 1).tolist() == [[2, 3], [5, 6]]


@pytest.mark.parametrize("name", ["v3/spaced.svdag", "v3/spaced.npz"])
def test_unequal_spacing(name):
    """Its voxels measure 0.5, 1 and 2."""
    tree = taichi_svo.load(STORED / name)
    assert (tree.coords().tolist(), tree.colors().tolist()) == (COORDS, COLORS)
    assert np.allclose(tree.to_world([8, 8, 8]), [5, 10, 19])


def test_a_compact_payload_with_long_runs():
    """It is a full grid of 16, red but for its last 256 voxels, which are blue."""
    tree = taichi_svo.load(STORED / "v2/flat.svdag")
    assert tree.colors().tolist() == [[1, 0, 0]] * (4096 - 256) + [[0, 0, 1]] * 256
    assert tree.to_dense().all() and tree.shape == (16, 16, 16)


@pytest.mark.parametrize(
    ("name", "shape"), [("v1/field.npz", (8, 8, 8)), ("v3/box_field.npz", (8, 7, 6))]
)
def test_the_distance_field(name, shape):
    field = taichi_svo.load_distance_field(STORED / name)
    cells = np.indices(shape).transpose(1, 2, 3, 0)[..., None, :]
    assert np.allclose(field.distances, np.linalg.norm(cells - COORDS, axis=4).min(axis=3) / 2)
    assert (field.origin, field.side, field.shape) == ((1, 2, 3), 4, shape)


def test_the_sparse_field():
    """Of the solid cube from 0 to 6, with voxels of 1."""
    field = taichi_svo.load_distance_field(STORED / "v2/band.npz")
    assert (field.band, field.signed, field.voxel_count) == (1, True, 8**3 - 4**3)
    beyond = np.abs(field.to_world(field.coords() + 0.5) - 3) - 3
    exact = np.linalg.norm(np.maximum(beyond, 0), axis=1) + np.minimum(beyond.max(axis=1), 0)
    assert np.allclose(field.values(), exact) and field.sample([3, 3, 3]) == -1
