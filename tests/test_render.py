"""Pictures, and the two tracers."""

import numpy as np
import pytest
import trimesh
from PIL import Image
from scipy import ndimage
from support.models import blob, box
from support.samples import sample

import taichi_svo
from taichi_svo import Camera
from taichi_svo.core.budget import Budget

FAST = {"samples": 1, "shadows": False}


def _mask(source, **options):
    return np.isfinite(taichi_svo.render(source, **FAST, **options).distances)


def test_an_octree_and_its_dag_give_the_same_picture(backend):
    taichi_svo.build(blob(), 64, "t.octree", dag=True, arch=backend)
    first, second = (
        taichi_svo.render(f"t.{kind}", "t.png", size=(160, 120)) for kind in ("octree", "svdag")
    )
    assert np.array_equal(first.pixels, second.pixels)
    assert np.array_equal(np.asarray(Image.open("t.png")), first.pixels)
    rows, columns = np.nonzero(np.isfinite(first.distances))
    assert 0 < rows.min() < 20 < 100 < rows.max() < 119 and 0 < columns.min() < columns.max() < 159


def test_colours_orientation_and_distances(backend):
    """Red is at +x and green at +y, in a wall that faces +z."""
    coords = np.argwhere(np.ones((16, 16, 1)))
    tree = taichi_svo.from_coords(coords, colors=(coords >= 8) * 1.0, arch=backend)
    picture = taichi_svo.render(
        tree, size=(101, 101), camera=Camera(eye=(8, 8, 41), target=(8, 8, 0))
    )
    assert picture.distances[50, 50] == pytest.approx(40)
    assert picture.distances[50, 70] == pytest.approx(
        40 * np.hypot(1, 40 / 101 * np.tan(np.radians(15)))
    )
    assert (picture.pixels[70, 70] > 100).tolist() == [True, False, False]
    assert (picture.pixels[30, 30] > 100).tolist() == [False, True, False]


@pytest.mark.parametrize("method", ["tree", "frustum"])
def test_shading_shadows_and_anti_aliasing(backend, method):
    tree = taichi_svo.build(trimesh.creation.icosphere(4), 128, arch=backend)
    plain, full = (taichi_svo.render(tree, size=(200, 150), method=method, **o) for o in (FAST, {}))
    ball, brightness = np.isfinite(plain.distances), plain.pixels.mean(axis=2)
    assert brightness[45:55, 75:85].mean() > brightness[105:115, 115:125].mean() + 40
    darkening = brightness - full.pixels.mean(axis=2)
    assert (darkening[~ndimage.binary_dilation(ball)] > 30).sum() > 300
    rim = ndimage.binary_dilation(ball) & ~ball
    assert (np.abs(darkening[:60][rim[:60]]) > 2).mean() > 0.15


@pytest.mark.parametrize(("up", "tall"), [("y", False), ("z", True), ("-z", True), ("x", False)])
def test_the_up_axis(up, tall):
    rod = taichi_svo.build(box((0, 0, 0), (1, 1, 8)), 32)
    rows, columns = np.nonzero(_mask(rod, size=(80, 80), camera=Camera(up=up, azimuth=45)))
    assert (np.ptp(rows) > 1.2 * np.ptp(columns)) == tall


def test_silhouettes_agree(backend):
    tree, size = taichi_svo.build(blob(), 64, arch=backend), (640, 360)
    picture = taichi_svo.render(tree, size=size, **FAST)
    exact = np.isfinite(picture.distances)
    sphere, frustum = (_mask(tree, size=size, method=method) for method in ("sphere", "frustum"))
    assert (sphere == frustum).mean() >= 0.995
    voxel_pixels = tree.voxel_size / picture.distances[exact].mean() * 180 / np.tan(np.radians(15))
    for traced in (sphere, frustum):
        assert traced[exact].all()
        assert ndimage.distance_transform_edt(~exact)[traced].max() <= voxel_pixels + 1


@pytest.mark.parametrize("method", ["sphere", "frustum"])
@pytest.mark.parametrize("normal", [(0, 0, 1), (1, 0, 1), (1, 1, 1)])
def test_no_ray_steps_through_a_thin_wall(backend, method, normal):
    wall = taichi_svo.from_dense(
        np.tensordot(normal, np.indices((32,) * 3) - 16, 1) == 0, arch=backend
    )
    for camera in (Camera(zoom=3), Camera(azimuth=45, elevation=35.26, zoom=2), Camera(azimuth=80)):
        exact, traced = (
            taichi_svo.render(wall, size=(300, 200), camera=camera, method=m, **FAST)
            for m in ("tree", method)
        )
        assert np.isfinite(exact.distances).mean() > 0.02
        assert (traced.distances <= exact.distances + 1e-3).all()


@pytest.mark.parametrize("offset", [-0.4, 0, 0.5])
def test_an_offset_sphere_has_the_predicted_radius(backend, offset):
    ball = taichi_svo.build(trimesh.creation.icosphere(4), 64, solid=True, arch=backend)
    camera = Camera(eye=(0, 3, 8), target=(0, 0, 0))

    def radius_seen(**options):
        pixels = np.sqrt(_mask(ball, size=(400, 400), camera=camera, **options).sum() / np.pi)
        return np.hypot(3, 8) * np.sin(np.arctan(pixels / 200 * np.tan(np.radians(15))))

    voxels = radius_seen()
    assert 1 < voxels < 1 + 3**0.5 * ball.voxel_size
    grown = radius_seen(method="frustum", offset=offset)
    assert grown == pytest.approx(voxels + offset, abs=(1.5 if offset < 0 else 1) * ball.voxel_size)


def test_frustum_tracing_saves_look_ups():
    tree = taichi_svo.build(sample("meshes/stanford-bunny.obj"), 256)
    field = taichi_svo.distance_field(tree)
    sphere, frustum = (taichi_svo.render(field, method=m, **FAST) for m in ("sphere", "frustum"))
    assert frustum.pixel_level_lookups <= 3
    assert sphere.lookups_per_pixel >= 3 * frustum.lookups_per_pixel


@pytest.mark.parametrize(("method", "level"), [("sphere", 6)])
def test_a_field_too_large_is_shown_coarser(method, level):
    taichi_svo.build(blob(), 1024, "t.svdag")
    with pytest.warns(taichi_svo.SvoWarning, match="Showing level"):
        limited = taichi_svo.render("t.svdag", size=(80, 60), method=method, memory_limit=16)
    chosen = taichi_svo.render("t.svdag", size=(80, 60), method=method, level=limited.level)
    assert level <= limited.level < 10 and np.array_equal(limited.pixels, chosen.pixels)


@pytest.mark.parametrize("name", ["t.ssvdag", "t.octree"])
@pytest.mark.slow
def test_a_tree_too_large_for_memory_has_full_detail_up_close(backend, name):
    """A long rod, seen along its length from a few voxels away."""
    rod = blob(3).apply_scale((1, 0.03, 0.03))
    tree = taichi_svo.build(rod, 2048, name, arch=backend)
    tip = tree.to_world(tree.coords()[tree.coords()[:, 0].argmax()] + 0.5)
    camera = taichi_svo.Camera(eye=tip + tree.voxel_size * np.array([25, 6, 3]), target=tip)
    options = {"size": (64, 48), "camera": camera, "samples": 1, "shadows": False}
    whole = taichi_svo.render(tree, **options)
    small = taichi_svo.load(name, memory_limit=16, arch=backend)
    small._open.budget = Budget(4 << 20)
    assert tree.voxel_count * 8 > small._open.budget.total // 2
    part = taichi_svo.render(small, **options)
    near = whole.distances < 80 * tree.voxel_size  # where a voxel is wider than a pixel
    assert part.level == 11 and near.mean() > 0.1
    assert np.array_equal(part.distances[near], whole.distances[near])
    assert np.array_equal(part.pixels[near], whole.pixels[near])
    far = np.isfinite(whole.distances)
    assert (part.distances[far] <= whole.distances[far] * 1.0001).all()
