"""Distance fields against SciPy."""

import numpy as np
import pytest
import taichi as ti
import trimesh
from scipy import interpolate, ndimage
from support.models import blob, random_grid

import taichi_svo


def _scipy_distances(grid):
    inside = ndimage.binary_erosion(grid)
    return ndimage.distance_transform_edt(~grid | inside) * np.where(inside, -1, 1)


@pytest.mark.parametrize(
    ("size", "density"), [(2, 0.3), (8, 1), (32, 0.95), (64, 0.02), (128, 2e-6)]
)
def test_equal_to_scipy(backend, size, density):
    grid = random_grid(size, size, density)
    field = taichi_svo.distance_field(taichi_svo.from_dense(grid, voxel_size=0.3), arch=backend)
    assert np.allclose(field.distances, 0.3 * _scipy_distances(grid), rtol=3e-7, atol=0)
    outside = 0.3 * ndimage.distance_transform_edt(~grid)
    assert np.allclose(np.maximum(field.distances, 0), outside, rtol=3e-7, atol=0)


def test_a_solid_sphere_is_negative_inside_and_survives_its_file(backend):
    taichi_svo.distance_field(trimesh.creation.icosphere(4), 64, "f.npz", solid=True, arch=backend)
    field, stored = taichi_svo.load_distance_field("f.npz"), np.load("f.npz")
    centres = (np.indices((64,) * 3).transpose(1, 2, 3, 0) + 0.5) * field.voxel_size + field.origin
    assert (
        np.abs(field.distances - np.linalg.norm(centres, axis=3) + 1).max() < 1.5 * field.voxel_size
    )
    assert stored["version"] == 1 and np.array_equal(stored["distances"], field.distances)


def test_look_ups_in_a_users_kernel(backend):
    field = taichi_svo.distance_field(blob(2), 16, arch=backend)
    on_device = field.to_device()

    @ti.kernel
    def sample(points: ti.types.ndarray(ti.math.vec3, 1), out: ti.types.ndarray(ti.math.vec2, 1)):
        for i in points:
            out[i] = [on_device.trilinear(points[i]), on_device.tetrahedral(points[i])]

    places = np.vstack([np.random.default_rng(0).uniform(0, 15, (300, 3)), (18, 3, 4)])
    found = np.zeros((len(places), 2), np.float32)
    sample(((places + 0.5) * field.voxel_size + field.origin).astype(np.float32), found)
    trilinear = interpolate.interpn([np.arange(16)] * 3, field.distances, places[:-1])
    assert np.allclose(found[:-1, 0], trilinear, atol=1e-5)
    for place, value in zip(places[:-1], found[:-1, 1], strict=True):
        corner, shares = np.divmod(place, 1)
        path = (corner + np.cumsum([(0, 0, 0), *np.eye(3)[np.argsort(-shares)]], axis=0)).astype(
            int
        )
        weights = np.linalg.solve(np.vstack([path.T, np.ones(4)]), [*place, 1])
        assert value == pytest.approx(weights @ field.distances[tuple(path.T)], abs=1e-5)
    assert found[-1] == pytest.approx(
        np.hypot(field.distances[15, 3, 4], 3 * field.voxel_size), abs=1e-5
    )


def test_refusals():
    with pytest.raises(taichi_svo.OutputError, match=r"2048 x 2048 x 2048 needs 36\.0 GB"):
        taichi_svo.distance_field(blob(1), 2048)
    with pytest.raises(taichi_svo.InputError, match="no voxels"):
        taichi_svo.distance_field(taichi_svo.from_coords([], 4))
