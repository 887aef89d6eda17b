"""Files of every released format version still open, whole.

Each holds the voxels below in a grid of 8, at (1, 2, 3) with voxels of 0.5.
"""

import numpy as np
import pytest
from support.samples import ROOT

import taichi_svo

VERSIONS = sorted((ROOT / "tests" / "stored").iterdir())
COORDS = [[1, 0, 0], [0, 2, 0], [7, 6, 5]]
COLORS = [[1, 0, 0], [0, 0.5, 0], [0.25, 0.25, 1]]


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
class TestStored:
    @pytest.mark.parametrize("name", ["tree.octree", "tree.svdag", "tree.npz"])
    def test_trees(self, folder, name):
        tree = taichi_svo.load(folder / name)
        assert (tree.grid_size, tree.origin, tree.voxel_size) == (8, (1, 2, 3), 0.5)
        assert (tree.coords().tolist(), tree.colors().tolist()) == (COORDS, COLORS)
        assert np.array_equal(tree.normals(), np.eye(3))
        assert taichi_svo.info(folder / name, verify=True)["voxels"] == 3

    def test_the_distance_field(self, folder):
        field = taichi_svo.load_distance_field(folder / "field.npz")
        cells = np.indices((8, 8, 8)).transpose(1, 2, 3, 0)[..., None, :]
        assert np.allclose(field.distances, np.linalg.norm(cells - COORDS, axis=4).min(axis=3) / 2)
        assert (field.origin, field.side) == ((1, 2, 3), 4)
