"""contains and raycast against brute force."""

import numpy as np
import pytest
from support.models import random_grid
from support.rays import brute_force_hits, probing_rays

import taichi_svo

ORIGIN, VOXEL_SIZE = np.array([-3.0, 10, 0.5]), 0.25


def _colored_tree(grid, name, arch):
    coords = np.argwhere(grid)
    colors = (coords / len(grid)).astype(np.float32)
    taichi_svo.from_coords(
        coords, len(grid), colors=colors, origin=ORIGIN, voxel_size=VOXEL_SIZE
    ).save(name)
    return taichi_svo.load(name, arch=arch)


@pytest.mark.parametrize("name", ["t.octree", "t.svdag"])
@pytest.mark.parametrize(("size", "density"), [(2, 0.4), (16, 0.1), (64, 0.003)])
def test_against_brute_force(backend, name, size, density):
    grid = random_grid(size, size, density)
    tree = _colored_tree(grid, name, backend)
    cells = np.indices((size + 4,) * 3).transpose(1, 2, 3, 0) - 2
    assert np.array_equal(tree.contains(cells), np.pad(grid, 2))

    starts, directions = probing_rays(grid, 600)
    distances, voxels, normals = brute_force_hits(grid, starts, directions)
    hits = tree.raycast(starts * VOXEL_SIZE + ORIGIN, directions * 7)
    met = np.isfinite(distances)
    assert 0.2 < met.mean() < 0.95 and (distances == 0).any()
    assert np.array_equal(hits.hit, met)
    assert np.allclose(hits.distance, distances * VOXEL_SIZE, atol=1e-4)
    assert np.array_equal(hits.voxel, voxels)
    assert np.array_equal(hits.normal, normals)
    assert np.array_equal(hits.color, np.where(met[:, None], voxels / size, 0))


def test_far_origins_and_the_largest_grid(backend):
    far = 2**21 - 1
    tree = taichi_svo.from_coords([(far, far, far), (far, 5, far)], arch=backend)
    assert tree.contains([(far, far, far), (far, far, far - 1), (2**40, 5, far)]).tolist() == [
        True,
        False,
        False,
    ]
    hits = tree.raycast([(far + 0.99, 6, far + 0.01), (far + 0.5, -1e12, far + 0.5)], (0, 1, 0))
    assert hits.voxel.tolist() == [[far, far, far], [far, 5, far]]
    assert hits.distance == pytest.approx([far - 6, 1e12 + 5], abs=0.3)


def test_no_ray_slips_between_voxels_that_share_an_edge(backend):
    tree = taichi_svo.from_coords([(x, 7 - x, z) for x in range(8) for z in range(8)], arch=backend)
    starts = [(x, 0, 3.5) for x in range(8)]
    assert tree.raycast(starts, (1, 1, 0)).hit.all()


def test_limits_and_shapes():
    tree = taichi_svo.from_coords([(5, 0, 0)])
    ray = (0, 0.5, 0.5), (1, 0, 0)
    assert [bool(tree.raycast(*ray, max_distance=d).hit[0]) for d in (4.9, 5.1)] == [False, True]
    assert tree.raycast(np.empty((0, 3)), np.empty((0, 3))).voxel.shape == (0, 3)
    assert tree.contains([]).shape == (0,)
    for origins, directions in (
        ((0, 0, 0), (0, 0, 0)),
        ((0, np.nan, 0), (1, 0, 0)),
        ((0, 0), (1, 0, 0)),
    ):
        with pytest.raises(taichi_svo.InputError):
            tree.raycast(origins, directions)
    with pytest.raises(taichi_svo.InputError, match="whole"):
        tree.contains([0.5, 0, 0])
