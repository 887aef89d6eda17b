"""Smooth meshes of fields, and meshes of the voxels themselves."""

import json
import logging
import struct
from pathlib import Path

import igl
import numpy as np
import pytest
import trimesh
from support.commands import invoke
from support.gltf import CASES
from support.models import blob, box, random_grid, soup
from support.samples import sample

import taichi_svo

pytestmark = pytest.mark.filterwarnings("ignore:.*open edges")

TURN = trimesh.transformations.euler_matrix(0.3, 0.5, 0.7)


def _gaps(points, mesh):
    arrays = np.array(mesh.vertices, np.float64), np.array(mesh.faces, np.int64)
    return np.sqrt(igl.point_mesh_squared_distance(np.array(points), *arrays)[0])


def _samples(mesh, count=20_000):
    return trimesh.sample.sample_surface(mesh, count, seed=0)[0]


def _gltf(path):
    data = Path(path).read_bytes()
    return json.loads(data[20 : 20 + struct.unpack_from("<I", data, 12)[0]])


def test_a_table_keeps_its_top(backend, caplog):
    table = trimesh.load_mesh(CASES / "table.obj")
    with caplog.at_level(logging.INFO, "taichi_svo"):
        options = {"band": 3, "solid": True, "arch": backend}
        field = taichi_svo.distance_field(CASES / "table.obj", 64, "t.stl", **options)
    mesh = trimesh.load_mesh("t.stl")
    assert mesh.is_volume and mesh.body_count == 1 and "thinner than a voxel" in caplog.text
    assert _gaps(_samples(table), mesh).max() < 1.5 * field.voxel_size


@pytest.mark.parametrize("turn", [np.eye(4), TURN])
def test_a_sheet_comes_out_about_a_voxel_thick_unless_it_is_shrunk(turn):
    sheet = trimesh.Trimesh(*soup([[(0, 0, 0), (1, 0, 0), (0, 1, 0)]]))
    parts = (sheet + box((1.2, 0, -0.2), (1.6, 0.4, 0.2))).apply_transform(turn)
    field = taichi_svo.distance_field(parts, 80, band=3, solid=True)
    thin = min(field.to_trimesh().split(), key=lambda part: part.volume)
    assert thin.is_volume and 0.7 < thin.volume / 0.5 / field.voxel_size < 1.5
    assert field.to_trimesh(-field.voxel_size / 2).body_count == 1


def test_a_thick_model_gets_no_notice(caplog):
    with caplog.at_level(logging.INFO, "taichi_svo"):
        taichi_svo.distance_field(blob(), 64, "t.stl", solid=True)
        taichi_svo.distance_field(trimesh.creation.box(transform=TURN), 64, "t.stl", solid=True)
    assert "thinner" not in caplog.text


def test_a_tilted_cube_keeps_its_corners(backend):
    cube = trimesh.creation.box(transform=TURN)
    field = taichi_svo.distance_field(cube, 64, "t.ply", solid=True, arch=backend)
    mesh = trimesh.load_mesh("t.ply")
    nearest = np.linalg.norm(mesh.vertices[:, None] - cube.vertices, axis=2).min(axis=0)
    assert mesh.is_volume and nearest.max() < 0.1 * field.voxel_size
    assert mesh.volume == pytest.approx(1, rel=3e-4)


def test_the_fandisk_is_close_and_can_be_light():
    fandisk = trimesh.load_mesh(sample("meshes/fandisk.obj"))
    field = taichi_svo.distance_field(fandisk, 256, band=2, solid=True)
    full, light = field.to_trimesh(), field.to_trimesh(simplify=field.voxel_size / 10)
    assert full.is_volume and light.is_volume and len(light.faces) <= 15_000
    for mesh, voxels in ((full, 0.25), (light, 0.35)):
        for gaps in (_gaps(_samples(fandisk), mesh), _gaps(_samples(mesh), fandisk)):
            assert np.quantile(gaps, 0.999) < voxels * field.voxel_size


def test_a_drain_is_cut_after_hollowing(caplog):
    caplog.set_level("INFO", "taichi_svo")
    box = trimesh.creation.box((20, 20, 20))
    drill = trimesh.creation.cylinder(2, segment=[(0, -12, 0), (0, -5, 0)])
    taichi_svo.distance_field(box, 32, "lined.stl", hollow=2, subtract=drill)
    assert trimesh.load_mesh("lined.stl").body_count == 2 and "cut first" in caplog.text
    taichi_svo.distance_field(box, 32, "hollow.stl", hollow=2, solid=True)
    taichi_svo.distance_field("hollow.stl", 40, "drained.stl", subtract=drill)
    drained = trimesh.load_mesh("drained.stl")
    assert drained.body_count == 1
    assert drained.volume == pytest.approx(20**3 - 16**3 - np.pi * 4 * 2, rel=0.03)


def test_a_hollow_ball():
    ball = trimesh.creation.icosphere(5, 10)
    ball.export("ball.ply")
    assert (
        invoke("distance", "ball.ply", "-s", 96, "--solid", "--hollow", 2, "-o", "t.stl").exit_code
        == 0
    )
    mesh = trimesh.load_mesh("t.stl")
    assert mesh.is_volume and mesh.body_count == 2
    assert mesh.volume == pytest.approx(4 / 3 * np.pi * (10**3 - 8**3), rel=0.005)


def test_every_case_closes_and_is_manifold(backend):
    """In random voxels each case meets many others, also across the border of a branch."""
    cells = np.zeros((140, 24, 24), bool)
    cells[116:] = random_grid(0, 24, 0.5)
    field = taichi_svo.distance_field(taichi_svo.from_dense(cells), solid=False, arch=backend)
    mesh = field.to_trimesh(-0.01)
    faces = np.array(mesh.faces, np.int64)
    assert mesh.is_volume and igl.is_vertex_manifold(faces).all()
    assert len(np.unique(mesh.edges, axis=0)) == len(mesh.edges)


@pytest.mark.parametrize("suffix", [".stl", ".ply", ".obj", ".glb"])
def test_streaming_does_not_change_the_mesh(suffix, small_chunks):
    taichi_svo.distance_field(blob(), 150, f"whole{suffix}", solid=True)
    small_chunks()
    taichi_svo.distance_field(blob(), 150, f"split{suffix}", solid=True)
    assert Path(f"whole{suffix}").read_bytes() == Path(f"split{suffix}").read_bytes()
    mesh = trimesh.load_mesh(f"whole{suffix}")
    assert mesh.is_volume and mesh.volume == pytest.approx(blob().volume, rel=1e-3)


def test_bounds_that_cut_a_solid_close_its_mesh():
    options = {"solid": True, "voxel_size": 0.05, "bounds": (-2, -2, 0, 2, 2, 2)}
    taichi_svo.distance_field(trimesh.creation.icosphere(3), output="t.stl", **options)
    assert trimesh.load_mesh("t.stl").is_volume


@pytest.mark.parametrize("suffix", [".ply", ".obj", ".glb"])
def test_colours_are_the_models(suffix):
    ball = trimesh.creation.icosphere(3)
    ball.visual.vertex_colors = np.rint((ball.vertices + 1) * 127.5).astype(np.uint8)
    taichi_svo.distance_field(ball, 40, f"t{suffix}", solid=True, offset=0.1)
    mesh = trimesh.load_mesh(f"t{suffix}", process=False)
    expected = (mesh.vertices / 1.1 + 1) / 2
    if suffix == ".glb":
        (part,) = trimesh.load("t.glb", process=False).geometry.values()
        found, expected = part.visual.vertex_attributes["color"] / 65535, expected.clip(0) ** 2.2
    else:
        found = mesh.visual.vertex_colors / 255
    assert np.abs(found[:, :3] - expected).max() < 0.03


def test_a_lining_does_not_show_and_colours_can_be_left_out():
    taichi_svo.distance_field(CASES / "lined_shell.obj", 48, "t.ply", solid=True)
    outer = max(trimesh.load_mesh("t.ply").split(), key=lambda part: part.volume)
    assert (outer.visual.vertex_colors[:, 0] > 200).all()
    taichi_svo.distance_field(blob(), 24, "t.ply", solid=True, geometry_only=True)
    assert b"red" not in Path("t.ply").read_bytes().partition(b"end_header")[0]


def test_map_coordinates():
    house, options = CASES / "utm_house.obj", {"band": 3, "solid": True}
    taichi_svo.distance_field(house, 64, ["t.ply", "t.obj", "t.glb"], **options)
    assert b"property double x" in Path("t.ply").read_bytes()
    for name in ("t.ply", "t.obj", "t.glb"):
        mesh = trimesh.load_mesh(name)
        assert mesh.is_watertight and mesh.area_faces.min() > 0
        assert np.allclose(mesh.bounds, trimesh.load_mesh(house).bounds, rtol=0, atol=0.05)
    with pytest.warns(taichi_svo.SvoWarning, match="single precision"):
        taichi_svo.distance_field(house, 64, "t.stl", **options)


def test_the_band_is_worked_out():
    field = taichi_svo.distance_field(
        box((0, 0, 0), (1, 1, 1)), 20, "t.stl", solid=True, offset=0.4
    )
    assert field.band >= 0.4 / field.voxel_size + 1
    assert np.allclose(trimesh.load_mesh("t.stl").extents, 1.8, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hollow": 0.1, "offset": 0.1}, "Only a solid"),
        ({"solid": True, "hollow": 0}, "positive"),
        ({"solid": True, "hollow": 0.4, "band": 2}, "--band 5 or more"),
        ({"solid": True, "simplify": -1}, "simplify"),
        ({"solid": True, "up": "x"}, "up axis"),
        ({"solid": True, "up": "z"}, ".vox and .glb"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(taichi_svo.OptionError, match=message):
        taichi_svo.distance_field(box((0, 0, 0), (1, 1, 1)), 10, "t.stl", **options)
    assert not list(Path().iterdir())


def test_an_offset_that_removes_everything_leaves_no_file():
    with pytest.raises(taichi_svo.OutputError, match="no surface"):
        taichi_svo.distance_field(box((0, 0, 0), (1, 1, 0.2)), 20, "t.ply", solid=True, offset=-0.2)
    assert not list(Path().iterdir())


def test_equal_faces_of_voxels_are_merged():
    tree = taichi_svo.build(box((0, 0, 0), (1, 1, 1)), 128, ["t.glb", "t.obj"], solid=True)
    tree.save("light.obj", simplify=0)
    meshes = [*map(trimesh.load_mesh, ("t.glb", "light.obj")), tree.to_trimesh(simplify=0)]
    assert [(len(mesh.faces), round(mesh.volume, 6)) for mesh in meshes] == [(12, 1)] * 3
    assert len(trimesh.load_mesh("t.obj").faces) == len(tree.to_trimesh().faces) == 196_608
    assert _gltf("t.glb")["meshes"][0]["primitives"][0]["material"] == 0


def test_merged_faces_keep_their_colours():
    coords = np.argwhere(random_grid(1, 12, 0.8))
    colors = np.eye(3)[coords[:, 0] // 4]
    mesh = taichi_svo.from_coords(coords, colors=colors, voxel_size=1).to_trimesh(simplify=0)
    owners = np.floor(
        mesh.triangles
        - 0.5 * mesh.face_normals[:, None]
        - 1e-3 * (mesh.triangles - mesh.triangles_center[:, None])
    )
    expected = np.eye(3)[owners[..., 0].astype(int) // 4] * 255
    assert np.array_equal(mesh.visual.vertex_colors[mesh.faces][..., :3], expected)
    assert mesh.volume == pytest.approx(len(coords))


def test_up_stands_a_model_upright():
    """A rotation keeps its handedness, which swapping two axes would not."""
    coords = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 2, 0), (0, 0, 1), (0, 0, 2), (0, 0, 3)])
    tree = taichi_svo.from_coords(coords, voxel_size=1)
    tree.save("t.vox", up="y")
    found = taichi_svo.build("t.vox").coords()
    turned = coords[:, [0, 2, 1]] * (1, -1, 1)
    assert sorted((found - found.min(axis=0)).tolist()) == sorted(
        (turned - turned.min(axis=0)).tolist()
    )
    tree.save("t.glb", up="z")
    mesh = trimesh.load_mesh("t.glb")
    assert np.allclose(mesh.bounds, [(0, 0, -3), (2, 4, 0)]) and mesh.volume == pytest.approx(7)


def test_pictures_of_a_vox_have_z_up():
    taichi_svo.from_dense(np.ones((2, 2, 16), bool)).save("t.vox")
    rows, columns = np.nonzero(np.isfinite(taichi_svo.render("t.vox", size=(64, 64)).distances))
    assert np.ptp(rows) > 2 * np.ptp(columns)
