"""Solids, signs and colours of the models that fill collections: doubled, pierced and layered."""

import igl
import numpy as np
import pytest
import trimesh
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support.gltf import CASES
from support.models import as_manifold, box

import taichi_svo

pytestmark = pytest.mark.filterwarnings("ignore:.*open edges")


def _inverted(mesh):
    return trimesh.Trimesh(mesh.vertices, mesh.faces[:, ::-1], process=False)


def _ball(radius, centre=(0, 0, 0)):
    return trimesh.creation.icosphere(3, radius).apply_translation(centre)


def _dense(mesh, **options):
    return taichi_svo.build(mesh, 48, solid=True, geometry_only=True, **options).to_dense()


@pytest.mark.parametrize(
    ("name", "voxels"),
    [
        ("double_sided_box", 262_144),
        ("sheet_chair", 4_420),
        ("window_and_bulkhead", 11_696),
        ("mirrored_box", 62_001),
    ],
)
def test_the_cases(backend, name, voxels):
    for options in ({"solid": True}, {"fill": "outer"}):
        tree = taichi_svo.build(CASES / f"{name}.obj", 64, arch=backend, **options)
        assert tree.voxel_count == voxels


def test_a_guess_names_the_remedies():
    with pytest.warns(taichi_svo.SvoWarning, match="had to guess.*--fill outer.*--seal"):
        taichi_svo.build(CASES / "sheet_chair.obj", 16, solid=True)


@pytest.mark.parametrize("rule", ["conservative", "center"])
@pytest.mark.parametrize("all_inverted", [False, True])
def test_cavities_islands_and_mirrored_parts(rule, all_inverted):
    def hollow(centre):
        return _ball(1, centre) + _inverted(_ball(0.7, centre)) + _ball(0.3, centre)

    poking, apart = _ball(0.25, (0, 1, 0)), hollow((2.5, 0, 0)).apply_scale(0.9)
    right, mirrored = (
        hollow((0, 0, 0)) + turn(poking + apart) for turn in (lambda m: m, _inverted)
    )
    found = _dense(_inverted(mirrored) if all_inverted else mirrored, rule=rule)
    assert np.array_equal(found, _dense(right, rule=rule))
    assert ndimage.label(~found)[1] == 3


@pytest.mark.parametrize("rule", ["conservative", "center"])
def test_a_clean_cavity_outlasts_a_flood(rule, small_chunks):
    clean, part = _ball(1) + _inverted(_ball(0.6)), box((1.2, 0, 0), (1.8, 0.5, 0.5))
    expected = _dense(clean + part, rule=rule)
    small_chunks(2000)
    found = _dense(clean + part + _inverted(part), rule=rule)
    assert np.array_equal(found, expected) and ndimage.label(~found)[1] == 2


def test_a_bowl_is_a_sheet_only_among_doubled_faces():
    """Alone it may be a scan with a large hole."""
    ball, leg = _ball(1), box((-0.1, -0.1, -2), (0.1, 0.1, -1.1))
    bowl = trimesh.Trimesh(ball.vertices, ball.faces[ball.triangles_center[:, 2] < 0])
    for mesh, is_filled in ((bowl + leg, True), (bowl + leg + _inverted(leg), False)):
        tree = taichi_svo.build(mesh, 32, solid=True)
        assert tree.contains(np.floor(tree.to_grid([0, 0, -0.4]))) == is_filled


def test_a_double_sided_band_stays_a_sheet():
    """Its two holes face opposite ways, so their areas cancel in a sum."""
    tube = trimesh.creation.cylinder(1, 0.5)
    band = trimesh.Trimesh(tube.vertices, tube.faces[np.abs(tube.face_normals[:, 2]) < 0.5])
    assert np.array_equal(_dense(band + _inverted(band)), taichi_svo.build(band, 48).to_dense())


def test_overlapping_boxes(backend):
    path = CASES / "overlapping_boxes.obj"
    mesh = taichi_svo.distance_field(path, 64, band=4, solid=True, arch=backend).to_trimesh(-0.1)
    assert mesh.body_count == 1 and mesh.volume == pytest.approx(3.8 * 1.8 * 1.8, rel=0.001)
    field = taichi_svo.distance_field(path, 64, band=18, solid=True, arch=backend)
    assert field.sample([1, 1, 1]) == pytest.approx(-1, abs=field.voxel_size / 2 + 1e-4)


@pytest.mark.parametrize("options", [{"solid": True}, {"fill": "outer"}])
def test_distances_are_to_the_union(options, monkeypatch):
    monkeypatch.setattr("taichi_svo.distance.band._MOST_SIFTED", 2000)
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_rotvec([0.5, 0.8, 0.3]).as_matrix()
    parts = [_ball(1), box((0.2, -0.5, -0.4), (1.7, 0.5, 0.6)).apply_transform(turn), _ball(0.97)]
    a, b, _ = map(as_manifold, parts)
    union = (a + b).to_mesh()
    field = taichi_svo.distance_field(trimesh.util.concatenate(parts), 48, band=4, **options)
    arrays = union.vert_properties.astype(float), union.tri_verts.astype(np.int64)
    expected = igl.signed_distance(field.to_world(field.coords() + 0.5), *arrays)[0]
    errors = np.abs(field.values() - expected) / field.voxel_size
    assert errors.max() < 0.5 and np.quantile(errors, 0.95) < 1e-3


def test_one_part_that_pierces_itself():
    """A bar whose end is folded back into it."""
    bar = box((0, 0, 0), (4, 2, 2)).subdivide().subdivide().subdivide()
    x, y, z = bar.vertices.T
    angle, radius = x / 4 * 2.2 * np.pi, 2 + y
    ring = trimesh.Trimesh(np.c_[radius * np.cos(angle), radius * np.sin(angle), z], bar.faces)
    field = taichi_svo.distance_field(ring, 64, band=6, solid=True)
    assert field.sample([2.8, 0, 1]) < -0.5


def _outer_colors(tree):
    outside = ~ndimage.binary_fill_holes(np.pad(tree.to_dense(), 1))
    is_outer = ndimage.binary_dilation(outside)[tuple(tree.coords().T + 1)]
    return tree.colors()[is_outer]


@pytest.mark.parametrize("options", [{}, {"solid": True}, {"fill": "outer"}, {"rule": "center"}])
def test_a_lining_does_not_show(backend, at_either_size, options):
    tree = taichi_svo.build(CASES / "lined_shell.obj", 64, arch=backend, **options)
    assert (_outer_colors(tree) == (1, 0, 0)).all()


def test_the_first_triangle_paints_on_request():
    for options in ({"paint": "first"}, {"triangle_ids": True}):
        tree = taichi_svo.build(CASES / "lined_shell.obj", 64, **options)
        assert (_outer_colors(tree) == 0).all(axis=1).mean() == pytest.approx(0.65, abs=0.02)


def _scene(*colored):
    scene = trimesh.Scene()
    for mesh, color in colored:
        material = trimesh.visual.material.PBRMaterial(baseColorFactor=[*color, 255])
        mesh.visual = trimesh.visual.TextureVisuals(material=material)
        scene.add_geometry(mesh)
    return scene


@pytest.mark.parametrize("lift", [0, 0.01])
@pytest.mark.parametrize("suffix", [".glb", None])
def test_lettering_shows(lift, suffix, small_chunks):
    corners = [(x, y, 12.5 + lift) for x in (4.1, 9.9) for y in (4.1, 6.9)]
    letter = trimesh.Trimesh(corners, [(0, 2, 3), (0, 3, 1)])
    scene = _scene((box((1.5,) * 3, (12.5,) * 3), (255, 255, 255)), (letter, (0, 0, 255)))
    if suffix:
        scene.export("sign.glb")
    small_chunks(300)
    tree = taichi_svo.build("sign.glb" if suffix else scene, 16, bounds=np.repeat([0, 16], 3))
    blue = tree.coords()[tree.colors()[:, 0] == 0]
    assert set(map(tuple, blue.tolist())) == {(x, y, 12) for x in range(4, 10) for y in (4, 5, 6)}


def test_the_side_that_faces_out_wins():
    ball = _ball(1)
    tree = taichi_svo.build(_scene((_inverted(ball), (0, 0, 0)), (ball, (255, 0, 0))), 32)
    assert (_outer_colors(tree) == (1, 0, 0)).all()
