"""distance --band: the field, its files and its smooth surface."""

import json
import pickle
from pathlib import Path

import igl
import numpy as np
import pytest
import taichi as ti
import trimesh
from support.commands import invoke
from support.fuzzing import fuzz
from support.gltf import CASES
from support.models import blob, box, contents, random_grid, soup
from support.openvdb import read_vdb
from support.samples import sample

import taichi_svo

pytestmark = pytest.mark.filterwarnings("ignore:.*open edges")


def _all_centres(field):
    return field.to_world(np.indices(field.shape).reshape(3, -1).T + 0.5)


def _assert_is(field, distance_at, tolerance=1e-3):
    """Every centre of the band is there with its distance, and no other."""
    expected = distance_at(_all_centres(field)).reshape(field.shape) / field.voxel_size
    found = np.full(field.shape, np.nan)
    found[tuple(field.coords().T)] = field.values() / field.voxel_size
    assert np.nanmax(np.abs(found - expected)) < tolerance
    assert np.abs(expected[np.isnan(found)]).min() > field.band - tolerance
    assert np.abs(expected[~np.isnan(found)]).max() < field.band + tolerance
    assert all(np.isnan(np.take(found, [0, -1], axis)).all() for axis in range(3))  # it is whole


def _by_libigl(vertices, faces, signed=True):
    kind = (
        igl.SIGNED_DISTANCE_TYPE_FAST_WINDING_NUMBER
        if signed
        else igl.SIGNED_DISTANCE_TYPE_UNSIGNED
    )
    vertices, faces = np.array(vertices, np.float64), np.array(faces, np.int64)

    def distance_at(points):
        sizes = np.sqrt(igl.point_mesh_squared_distance(points, vertices, faces)[0])
        return sizes * np.sign(igl.signed_distance(points, vertices, faces, kind)[0] + 1e-300)

    return distance_at


def _to_box(points, half=(0.5, 0.35, 0.21)):
    beyond = np.abs(points) - half
    return np.linalg.norm(np.maximum(beyond, 0), axis=-1) + np.minimum(beyond.max(axis=-1), 0)


BOX = box((-0.5, -0.35, -0.21), (0.5, 0.35, 0.21))


@pytest.mark.parametrize("name", ["spot", "fandisk"])
def test_against_libigl(backend, name):
    mesh = trimesh.load_mesh(sample(f"meshes/{name}.obj"))
    field = taichi_svo.distance_field(mesh, 48, band=3, solid=True, arch=backend)
    _assert_is(field, _by_libigl(mesh.vertices, mesh.faces))


@pytest.mark.parametrize(("size", "band"), [(1, 1), (20, 1.5), (140, 3), (16, 20)])
def test_a_box_against_arithmetic(backend, size, band):
    _assert_is(taichi_svo.distance_field(BOX, size, band=band, solid=True, arch=backend), _to_box)


def test_a_sphere_against_arithmetic():
    ball = trimesh.creation.icosphere(5)
    sag = 1 - np.abs((ball.face_normals * ball.triangles[:, 0]).sum(axis=1)).min()
    for solid, shape in ((True, np.positive), (False, np.abs)):
        field = taichi_svo.distance_field(ball, 40, band=2, solid=solid)
        _assert_is(
            field, lambda p, shape=shape: shape(np.linalg.norm(p, axis=1) - 1), 1e-3 + 20 * sag
        )


def test_slivers_segments_and_points(backend):
    corners = np.random.default_rng(0).integers(0, 1025, (40, 3, 3)) / 1024
    corners[:10, 2] = (corners[:10, 0] + corners[:10, 1]) / 2 + [[0], [2**-20]] * 5
    corners[10:15, 1] = corners[10:15, 0]
    corners[15:20] = corners[15:20, :1]
    mesh = soup(corners[:24])
    _assert_is(
        taichi_svo.distance_field(mesh, 32, band=2.5, arch=backend), _by_libigl(*mesh, signed=False)
    )


def test_a_band_ends_with_its_grid(backend):
    """Triangles on the bounds reach into bricks that hang over the padded grid."""
    sheet = soup([[(9, -90, -90), (9, 90, -90), (9, 0, 90)]])
    options = {"voxel_size": 1, "bounds": (0, 0, 0, 15, 15, 15), "band": 2, "arch": backend}
    field = taichi_svo.distance_field(sheet, **options)
    assert field.voxel_count == 4 * field.shape[1] * field.shape[2] and field.shape[1] % 4
    assert np.allclose(field.values(), np.abs(field.to_world(field.coords() + 0.5)[:, 0] - 9))


def test_across_partitions_and_within_any_limit(small_chunks):
    half = (0.5, 0.02, 0.03)
    rod = box(np.negative(half), half)
    field = taichi_svo.distance_field(rod, 1100, ["whole.npz", "whole.vdb"], band=3, solid=True)
    exact = _to_box(field.to_world(field.coords() + 0.5), half)
    assert np.abs(field.values() - exact).max() < 1e-3 * field.voxel_size
    line = field.to_world(np.c_[np.arange(1108), np.full((1108, 2), 554)] + 0.5)
    limit = 3 * field.voxel_size
    assert np.allclose(field.sample(line), np.clip(_to_box(line, half), -limit, limit), atol=1e-6)
    small_chunks(30_000)
    split = taichi_svo.distance_field(rod, 1100, band=3, solid=True)
    assert np.array_equal(split.coords(), field.coords())
    assert np.abs(split.values() - field.values()).max() < 1e-3 * field.voxel_size
    taichi_svo.load_distance_field("whole.npz").save(["again.npz", "again.vdb"])
    assert contents("again") == contents("whole")


@pytest.fixture
def field():
    return taichi_svo.distance_field(BOX, 150, band=3, solid=True)


def _probes():
    return np.random.default_rng(0).uniform(-0.6, 0.6, (20_000, 3)).astype(np.float32)


def test_sampling(field):
    limit = 3 * field.voxel_size
    errors = field.sample(_probes()) - np.clip(_to_box(_probes()), -limit, limit)
    assert np.abs(errors).max() < 0.5 * field.voxel_size and np.median(np.abs(errors)) < 1e-6
    assert field.sample([9, 9, 9]) == np.float32(limit) and field.sample(np.empty((0, 3))).size == 0
    assert np.array_equal(
        pickle.loads(pickle.dumps(field)).sample(_probes()), field.sample(_probes())
    )


def test_in_a_users_kernel(backend):
    field = taichi_svo.distance_field(BOX, 70, band=3, solid=True, arch=backend)
    on_device, found = field.to_device(), np.zeros((len(_probes()), 5), np.float32)

    @ti.kernel
    def probe(points: ti.types.ndarray(ti.math.vec3, 1), results: ti.types.ndarray(ti.f32, 2)):
        for i in points:
            results[i, 0] = on_device.trilinear(points[i])
            results[i, 1] = on_device.tetrahedral(points[i])
            results[i, 2], results[i, 3], results[i, 4] = on_device.gradient(points[i])

    probe(_probes(), found)
    on_device.destroy()
    assert np.allclose(found[:, 0], field.sample(_probes()), atol=1e-6)
    assert np.allclose(found[:, 1], found[:, 0], atol=0.5 * field.voxel_size)
    on_top = (np.abs(_probes() - (0, 0, 0.21)) < (0.4, 0.25, field.voxel_size)).all(axis=1)
    assert on_top.sum() > 50 and np.allclose(found[on_top, 2:], (0, 0, 1), atol=1e-3)


@pytest.mark.parametrize("by_kernel", ["0", "1"])
def test_openvdb_reads_a_level_set(field, by_kernel, monkeypatch):
    monkeypatch.setenv("TAICHI_SVO_AOT", by_kernel)
    field.save("t.vdb")
    points = field.to_world(np.random.default_rng(0).integers(0, 158, (20_000, 3)) + 0.5)
    found = read_vdb("t.vdb", points)["surface"]
    exact = _to_box(points)
    limit = 3 * field.voxel_size
    assert (found["class"], found["active_count"]) == ("level set", field.voxel_count)
    assert found["background"] == pytest.approx(limit) and found["off_centre"] < 1e-9
    assert np.allclose(found["values"], np.clip(exact, -limit, limit), atol=1e-3 * field.voxel_size)
    is_clear = ~np.isclose(np.abs(exact), limit)
    assert (found["active"] == (np.abs(exact) < limit))[is_clear].all()


@pytest.mark.parametrize("solid", [False, True])
def test_kernels_and_numpy_write_the_same_vdb(solid, monkeypatch):
    field = taichi_svo.distance_field(blob(), 140, band=2, solid=solid)
    for by_kernel in "01":
        monkeypatch.setenv("TAICHI_SVO_AOT", by_kernel)
        field.save(f"{by_kernel}.vdb")
    assert Path("0.vdb").read_bytes() == Path("1.vdb").read_bytes()


@pytest.mark.slow
def test_openvdb_finds_a_point_deep_inside_negative():
    options = {"voxel_size": 1, "band": 3, "solid": True}
    body, line = box((-9,) * 3, (300.2,) * 3), np.c_[np.full((320, 2), 100), np.arange(320)] + 0.5
    taichi_svo.distance_field(body, output="t.vdb", bounds=(4, 4, 4, 515, 515, 515), **options)
    expected = np.clip(line[:, 2] - 300.2, -3, 3)
    assert np.allclose(read_vdb("t.vdb", line)["surface"]["values"], expected, atol=1e-3)
    # Nothing but tiles of the root.
    options["bounds"] = (4, 4, 4, 8188, 8188, 8188)
    taichi_svo.distance_field(box((-9,) * 3, (9000,) * 3), output="t.vdb", **options)
    assert read_vdb("t.vdb", line)["surface"]["values"] == [-3] * len(line)


@pytest.mark.parametrize(
    "make",
    [
        lambda: taichi_svo.build(blob(), 300, "t.vdb", solid=True),
        lambda: taichi_svo.build(BOX, 300, "t.vdb", solid=True, color="fixed"),
        lambda: taichi_svo.build(blob(), 200, "t.vdb", geometry_only=True),
        lambda: taichi_svo.distance_field(blob(), 150, "t.vdb", band=3, solid=True),
        lambda: taichi_svo.distance_field(BOX, 150, "t.vdb", band=3),
    ],
)
def test_a_vdb_is_small_and_knows_its_extent(make):
    volume = make()
    for grid in read_vdb("t.vdb", np.zeros((1, 3)), copy="own.vdb").values():
        box_ = tuple(map(tuple, (volume.coords().min(axis=0), volume.coords().max(axis=0))))
        assert grid["stated"] == (*box_, grid["active_count"])
        assert grid["active_count"] == volume.voxel_count
    assert Path("t.vdb").stat().st_size < 1.3 * Path("own.vdb").stat().st_size


def test_a_solids_colours_survive_as_tiles():
    tree = taichi_svo.build(BOX, 300, "t.vdb", solid=True, fixed_color=(1, 0, 0), color="fixed")
    found = read_vdb("t.vdb", tree.to_world(tree.coords()[::997] + 0.5))
    assert np.array_equal(found["Cd"]["values"], tree.colors()[::997])


def test_voxels_too_small_for_openvdb():
    with pytest.warns(taichi_svo.SvoWarning, match="Scale the model up"):
        taichi_svo.build(CASES / "one_mm_in_metres.stl", 128, "t.vdb")
    tree = taichi_svo.build(CASES / "one_mm_in_metres.stl", 64, "t.vdb")
    assert read_vdb("t.vdb", np.zeros((1, 3)))["density"]["active_count"] == tree.voxel_count


def test_openvdb_reads_an_unsigned_field():
    field = taichi_svo.distance_field(BOX, 20, "t.vdb", band=2)
    found = read_vdb("t.vdb", _all_centres(field))["distance"]
    assert found["class"] == "unknown"
    assert np.allclose(
        found["values"], np.minimum(np.abs(_to_box(_all_centres(field))), 0.1), atol=1e-5
    )


@pytest.mark.parametrize("options", [{}, {"solid": True, "geometry_only": True}])
def test_openvdb_reads_voxels_as_fog(options, small_chunks):
    tree = taichi_svo.build(blob(), 200, ["t.vdb"], **options)
    coords = np.vstack(
        [tree.coords()[:: tree.voxel_count // 5000], np.argwhere(random_grid(0, 200, 1e-3))]
    )
    grids = read_vdb("t.vdb", tree.to_world(coords + 0.5))
    assert (grids["density"]["class"], grids["density"]["active_count"]) == (
        "fog volume",
        tree.voxel_count,
    )
    assert grids["density"]["values"] == tree.to_dense()[tuple(coords.T)].tolist()
    if not options:
        expected = tree.colors()[:: tree.voxel_count // 5000]
        linear = np.where(
            expected <= 0.04045, expected / 12.92, ((expected + 0.055) / 1.055) ** 2.4
        )
        assert np.allclose(grids["Cd"]["values"][: len(expected)], linear, atol=1e-6)
    small_chunks(3000)
    tree.save("split.vdb")
    assert Path("split.vdb").read_bytes() == Path("t.vdb").read_bytes()


@pytest.mark.parametrize("suffix", [".glb", ".obj", ".ply", ".stl"])
def test_a_thickened_mesh_in_each_format(suffix):
    ball = trimesh.creation.icosphere(4)
    ball.export("ball.ply")
    flags = "-s", 130, "--band", 5, "--solid", "--offset", 0.05, "--json"
    assert (
        json.loads(invoke("distance", "ball.ply", "-o", f"t{suffix}", *flags).stdout)["voxels"] > 0
    )
    mesh = trimesh.load_mesh(f"t{suffix}")
    assert mesh.is_volume and mesh.euler_number == 2
    assert np.abs(np.linalg.norm(mesh.vertices, axis=1) - 1.05).max() < 2e-3


def test_spot_and_the_open_bunny_come_back_watertight():
    spot = trimesh.load_mesh(sample("meshes/spot.obj"))
    smooth = taichi_svo.distance_field(spot, 256, band=2, solid=True).to_trimesh()
    assert smooth.is_volume and smooth.volume == pytest.approx(spot.volume, rel=0.005)
    bunny = taichi_svo.distance_field(sample("meshes/stanford-bunny.obj"), 128, band=2, solid=True)
    assert bunny.to_trimesh().is_volume


def test_a_sheet_gets_a_thickness():
    sheet = soup([[(0, 0, 0), (1, 0, 0), (0, 1, 0)]])
    mesh = taichi_svo.distance_field(sheet, 50, band=4).to_trimesh(0.05)
    assert mesh.is_volume and mesh.extents[2] == pytest.approx(0.1, abs=1e-3)


@pytest.mark.parametrize("method", ["sphere", "frustum"])
@pytest.mark.parametrize("offset", [0, -0.01])
def test_pictures_hit_the_surface_in_few_steps(backend, method, offset):
    field = taichi_svo.distance_field(BOX, 150, band=3, solid=True, arch=backend)
    camera = taichi_svo.Camera(eye=(0, 0, 3), target=(0, 0, 0))
    options = {"size": (65, 65), "samples": 1, "camera": camera, "method": method, "offset": offset}
    picture = taichi_svo.render(field, **options)
    slopes = (np.indices((65, 65)) - 32) * (2 * np.tan(np.radians(15)) / 65)
    depth = 3 - 0.21 - offset
    gaps = np.maximum(np.abs(slopes[0]) * depth - 0.35, np.abs(slopes[1]) * depth - 0.5) - offset
    expected = depth * np.sqrt(1 + (slopes**2).sum(axis=0))
    assert np.allclose(
        picture.distances[gaps < -0.02], expected[gaps < -0.02], atol=0.1 * field.voxel_size
    )
    assert np.isinf(picture.distances[gaps > 0.02]).all() and picture.lookups_per_pixel < 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": 0.5}, "from 1 to"),
        ({"offset": 0.1}, "smooth mesh"),
        ({"output": "t.vdb"}, "need --band"),
        ({"band": 2, "output": "t.svdag"}, "not a format for a sparse field"),
        ({"band": 2, "output": "t.stl"}, "unsigned"),
        ({"band": 2, "output": "t.stl", "offset": 0.35}, "--band 5 or more"),
        ({"band": 2, "output": "t.vdb", "offset": 0.1}, "smooth mesh"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(taichi_svo.OptionError, match=message):
        taichi_svo.distance_field(BOX, 10, **options)
    assert not list(Path().iterdir())


def test_a_saved_field_is_written_anew():
    taichi_svo.distance_field(BOX, 20, ["t.npz", "first.vdb"], band=3, solid=True)
    assert invoke("distance", "t.npz", "-o", "t.vdb", "-o", "t.stl", "--offset", 0.1).exit_code == 0
    assert Path("t.vdb").read_bytes() == Path("first.vdb").read_bytes()
    assert np.allclose(trimesh.load_mesh("t.stl").extents, (1.2, 0.9, 0.62), atol=1e-3)
    assert "measured already" in invoke("distance", "t.npz", "-o", "u.vdb", "-s", 10).stderr


def test_fuzzing():
    taichi_svo.distance_field(BOX, 12, "t.npz", band=1, solid=True)
    assert taichi_svo.info("t.npz")["band"] == 1
    fuzz("t.npz", lambda: taichi_svo.load_distance_field("t.npz").values().tobytes(), trials=60)
