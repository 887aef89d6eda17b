"""Grids of any size, and boxes."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import oracle
from support.commands import invoke
from support.gltf import CASES
from support.models import blob, box, random_grid, soup, voxel_set

import taichi_svo

SHAPE = (300, 200, 77)


def test_rounding_does_not_double_the_grid(backend):
    tree = taichi_svo.build(CASES / "cube1p6.stl", voxel_size=0.1, solid=True, arch=backend)
    assert (tree.grid_size, tree.voxel_count) == (16, 4096)


@pytest.mark.parametrize("place", [0, 100.1])
def test_nor_does_it_add_a_layer_or_lose_a_wall(place):
    part = box(np.float32([place] * 3), np.float32(place + np.array([1.6, 0.7, 1.1])))
    for bounds in (None, (place, place, place, place + 1.6, place + 0.7, place + 1.1)):
        tree = taichi_svo.build(part, voxel_size=0.1, crop=True, bounds=bounds)
        assert (tree.shape, tree.voxel_count) == ((16, 7, 11), 16 * 7 * 11 - 14 * 5 * 9)


def test_a_cube_of_ten_has_a_thousand_voxels(backend):
    options = {"voxel_size": 1, "solid": True, "arch": backend}
    assert taichi_svo.build(CASES / "cube10.obj", **options).voxel_count == 11**3
    tree = taichi_svo.build(CASES / "cube10.obj", crop=True, **options)
    assert (tree.shape, tree.origin, tree.voxel_count) == ((10, 10, 10), (0, 0, 0), 1000)


@pytest.mark.parametrize("size", [1, 3, 10, 37])
def test_any_size(backend, size):
    cube = box((1, 2, 3), (3, 4, 5))
    tree = taichi_svo.build(cube, size, arch=backend)
    assert (tree.shape, tree.origin, tree.voxel_size) == ((size,) * 3, (1, 2, 3), 2 / size)
    assert tree.voxel_count == size**3 - max(size - 2, 0) ** 3
    dense = taichi_svo.build(cube, size, solid=True, arch=backend).to_dense()
    assert dense.shape == tree.shape and dense.all()


def test_a_box_against_the_oracle(backend, at_either_size):
    """Corners lie on its far sides, and one triangle lies flat in each."""
    shape, step = np.array([13, 7, 10]), oracle.STEPS // 16
    triangles = np.random.default_rng(0).integers(0, 2 * shape + 1, (12, 3, 3)) * (step // 2)
    for axis in range(3):
        triangles[axis, :, axis] = shape[axis] * step
    bounds = (0, 0, 0, *shape * step)
    tree = taichi_svo.build(soup(triangles), 13, bounds=bounds, crop=True, arch=backend)
    for axis in range(3):
        triangles[axis, :, axis] -= 1
    assert voxel_set(tree) == {v for v in oracle.owners(triangles, 4) if (v < shape).all()}


def test_a_far_side_on_the_border_of_partitions():
    tree = taichi_svo.build(box((0, 0, 0), (600, 512, 5)), voxel_size=1, crop=True)
    assert tree.voxel_count == 600 * 512 * 5 - 598 * 510 * 3


@pytest.mark.parametrize("output", [None, "t.svdag"])
def test_bounds_within_a_solid(output):
    shape = (1100, 1030, 77) if output else (100, 30, 77)
    body = box((-9, -9, -9), (2000, 2000, 2000))
    options = {"voxel_size": 1, "bounds": (0, 0, 0, *shape), "crop": True, "solid": True}
    tree = taichi_svo.build(body, output=output, **options)
    assert (tree.shape, tree.voxel_count) == (shape, np.prod(shape))


def test_a_box_is_centred_on_the_model():
    tree = taichi_svo.build(box((0, 0, 0), (10, 2.5, 0.2)), 10, crop=True)
    assert tree.shape == (10, 3, 1) and tree.origin == pytest.approx((0, -0.25, -0.4))


@pytest.fixture(scope="module")
def part():
    mesh = blob(2)
    mesh.vertices = (mesh.vertices - mesh.bounds[0]) / mesh.extents * SHAPE / 4 + (5, -6, 7)
    return mesh


@pytest.mark.parametrize("suffix", [".npz", ".svdag", ".octree"])
def test_shape_and_position_survive(part, suffix):
    built = taichi_svo.build(part, 300, crop=True)
    built.save(["t.npy", f"t{suffix}"])
    loaded = taichi_svo.load(f"t{suffix}")
    assert (loaded.shape, loaded.voxel_size) == (SHAPE, 0.25)
    assert loaded.origin == pytest.approx((5, -6, 7))
    assert taichi_svo.info(f"t{suffix}", verify=True)["shape"] == list(SHAPE)
    array = np.load("t.npy")
    assert array.shape == SHAPE == taichi_svo.load("t.npy").shape
    assert voxel_set(array) == voxel_set(built) and np.array_equal(loaded.to_dense(), array)
    assert loaded.to_dense(level=8).shape == (150, 100, 39)


def test_other_dense_formats(part):
    built = taichi_svo.build(part, 75, ["t.binvox", "t.vox"], crop=True)
    assert b"dim 75 75 75" in Path("t.binvox").read_bytes()[:30]
    for name, shape in (("t.binvox", (75,) * 3), ("t.vox", (75, 50, 20))):
        tree = taichi_svo.load(name)
        assert tree.shape == shape and voxel_set(tree) == voxel_set(built)
    assert taichi_svo.load("t.binvox").voxel_size == built.voxel_size


def test_an_array_keeps_its_shape_when_cropped():
    array = random_grid(0, 9, 0.3)[:, :5, :3] & (np.arange(3) < 2)
    np.save("a.npy", array)
    assert taichi_svo.from_dense(array).to_dense().shape == (16, 16, 16)
    taichi_svo.from_dense(array).save("b.npy", crop=True)
    assert invoke("export", "a.npy", "c.npy", "--crop").exit_code == 0
    for found in (
        taichi_svo.from_dense(array, crop=True).to_dense(),
        taichi_svo.from_dense(array).to_dense(crop=True),
        taichi_svo.load("a.npy", crop=True).to_dense(),
        np.load("b.npy"),
        np.load("c.npy"),
    ):
        assert np.array_equal(found, array)


def test_cropping_a_cube_fits_it_to_its_voxels(small_chunks):
    tree = taichi_svo.build(blob(), 64, "t.octree")
    low, high = tree.coords().min(axis=0), tree.coords().max(axis=0)
    small_chunks(100)
    fitted = taichi_svo.build("t.octree", output="f.npz", crop=True)
    assert fitted.shape == tuple(high - low + 1) and np.allclose(fitted.origin, tree.to_world(low))
    before, after = (np.c_[t.coords() - by, t.colors()] for t, by in ((tree, low), (fitted, 0)))
    assert sorted(before.tolist()) == sorted(after.tolist())


def test_points_and_coordinates():
    assert taichi_svo.from_coords([[4, 0, 0]], 5).to_dense().shape == (5, 5, 5)
    cloud = taichi_svo.from_points([[0, 0, 0], [6, 3, 1]], 6, crop=True)
    assert (cloud.shape, cloud.coords().tolist()) == ((6, 3, 1), [[0, 0, 0], [5, 2, 0]])
    with pytest.raises(taichi_svo.InputError, match="beyond"):
        taichi_svo.from_coords([[5, 0, 0]], 5)


def test_voxels_are_coarsened_by_halving_only():
    taichi_svo.build(blob(), 100, "t.svdag")
    assert taichi_svo.build("t.svdag", 25).shape == (25, 25, 25)
    with pytest.raises(taichi_svo.OptionError, match="100, 50, 25"):
        taichi_svo.build("t.svdag", 30)


@pytest.mark.parametrize("shape", [[3, 10, 10], [10, 10], [10, 10, 17], [1.5, 2, 2], None])
@pytest.mark.parametrize("name", ["t.octree", "t.svdag"])
def test_a_wrong_shape_is_damage(name, shape):
    taichi_svo.build(blob(), 10, name)
    sidecar = Path(f"{name}.json")
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | {"shape": shape}))
    with pytest.raises(taichi_svo.InputError, match="damaged"):
        taichi_svo.load(name).to_dense()
