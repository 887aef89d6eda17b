"""--solid for meshes with holes, cracks, and flipped, repeated or inner faces."""

from functools import cache

import numpy as np
import pytest
import trimesh
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation
from support.gltf import CASES
from support.models import blob, box, contents, winding_numbers
from support.samples import sample

import taichi_svo

guesses = pytest.mark.filterwarnings("ignore:.*open edges")
certain = pytest.mark.filterwarnings("error::taichi_svo.SvoWarning")
WHOLE = (0, 0, 0, 32, 32, 32)


def _mesh(vertices, faces):
    return trimesh.Trimesh(vertices, faces, process=False)


def _dense(mesh, size, **options):
    return taichi_svo.build(mesh, size, solid=True, geometry_only=True, **options).to_dense()


def _spoiled(mesh, fault):
    faces, chosen = mesh.faces, np.random.default_rng(0).random(len(mesh.faces)) < 0.2
    spoiled = {
        "flipped": [np.where(chosen[:, None], faces[:, ::-1], faces)],
        "repeated": [faces, faces[chosen]],
        "repeated in reverse": [faces[chosen, ::-1], faces],
        "doubled": [faces, faces],
        "double-sided": [faces[:, ::-1], faces],
    }
    return _mesh(mesh.vertices, np.vstack(spoiled[fault]))


FAULTS = ["flipped", "repeated", "repeated in reverse", "doubled", "double-sided"]


@cache
def _sample(name):
    return trimesh.load_mesh(sample(f"meshes/{name}.obj"), process=False)


def _holed():
    mesh = blob(3)
    return _mesh(mesh.vertices, mesh.faces[np.abs(mesh.triangles_center[:, 0] - 3.1) < 0.8])


def _wrong_share(mesh, size, exact=True, **options):
    """Against the surface and the generalized winding number."""
    surface = taichi_svo.build(mesh, size, geometry_only=True, crop=True)
    expected = surface.to_dense() | (np.abs(winding_numbers(mesh, surface, exact)) > 0.5)
    return (_dense(mesh, size, crop=True, **options) != expected).sum() / expected.sum()


@certain
def test_the_cases(backend):
    assert _dense(CASES / "double_sided_cube.obj", 16, arch=backend).sum() == 16**3
    bounds = np.repeat([-0.51, 1.49], 3)
    with pytest.warns(taichi_svo.SvoWarning, match="has 4 open edges"):
        dense = _dense(CASES / "box_with_inner_sheet.obj", 16, bounds=bounds, arch=backend)
    assert dense.sum() == 9**3


@certain
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", ["spot", "fandisk"])
def test_faults_change_no_voxel(name, fault):
    mesh = _sample(name)
    assert np.array_equal(_dense(_spoiled(mesh, fault), 128), _dense(mesh, 128))


@guesses
@pytest.mark.parametrize("fault", FAULTS)
def test_nor_with_holes_or_by_centres_or_within_bounds(fault):
    for mesh in (blob(), _holed()):
        for options in ({"rule": "center"}, {"bounds": (2.5, -2.3, 4.8, 3.5, -1.3, 5.8)}):
            assert np.array_equal(
                _dense(_spoiled(mesh, fault), 32, **options), _dense(mesh, 32, **options)
            )


@certain
@pytest.mark.parametrize("fault", FAULTS[:4])
def test_a_cavity_outlasts_faults(fault):
    inner = trimesh.creation.icosphere(2, 0.5)
    mesh = trimesh.creation.icosphere(2) + _mesh(inner.vertices, inner.faces[:, ::-1])
    dense = _dense(_spoiled(mesh, fault), 32)
    assert np.array_equal(dense, _dense(mesh, 32)) and not dense[16, 16, 16]


@certain
def test_double_sided_quads_that_are_not_flat():
    """Front and back are cut along different diagonals, and stand beside a clean part."""
    numbers = np.arange(24 * 12).reshape(24, 12)
    around, across = np.indices(numbers.shape).reshape(2, -1) * np.pi / [[12], [6]]
    radius = 9 + 4 * np.cos(across + around)
    ring = np.c_[radius * np.cos(around), radius * np.sin(around), 4 * np.sin(across + around)]
    a, b, c, d = (np.roll(numbers, by, (0, 1)).ravel() for by in [(0, 0), (1, 0), (1, 1), (0, 1)])
    front, back = np.c_[a, b, c, a, c, d].reshape(-1, 3), np.c_[d, c, b, d, b, a].reshape(-1, 3)
    clean = box((-13, -13, 8), (13, 13, 13))
    found = _dense(_mesh(ring, np.vstack([front, back])) + clean, 48)
    one, other = (_dense(_mesh(ring, faces) + clean, 48) for faces in (front, back))
    assert (found >= one & other).all() and (found <= one | other).all()


@certain
def test_walls_and_fins_that_share_edges():
    left, right = box((1.5, 1.5, 1.5), (9.5, 20.5, 20.5)), box((9.5, 1.5, 1.5), (30.5, 20.5, 20.5))
    expected = np.zeros((32,) * 3, bool)
    expected[1:31, 1:21, 1:21] = True
    one_wall = left + _mesh(right.vertices, right.faces[right.face_normals[:, 0] > -1])
    fin = _mesh([(9.5, 1.5, 1.5), (9.5, 20.5, 1.5), (15, 9, 9)], [(0, 1, 2)])
    for mesh in (left + right, one_wall, one_wall + fin, _spoiled(one_wall, "flipped")):
        assert np.array_equal(_dense(mesh, 32, bounds=WHOLE), expected)


@guesses
@pytest.mark.parametrize("turn", [1, -1])
def test_a_loose_cup_inside_changes_nothing(turn):
    ball = trimesh.creation.icosphere(2, 0.4)
    cup = _mesh(ball.vertices + blob().centroid, ball.faces[ball.face_normals[:, 0] < 0.7, ::turn])
    assert np.array_equal(_dense(blob() + cup, 48), _dense(blob(), 48))


@guesses
def test_holes_against_the_winding_number(backend):
    assert _wrong_share(_holed(), 48, arch=backend) < 0.005


@guesses
@pytest.mark.slow
def test_cracks_everywhere():
    mesh = blob(3)
    centres = mesh.triangles_center[:, None]
    corners = (centres + 0.97 * (mesh.triangles - centres)).reshape(-1, 3)
    assert _wrong_share(_mesh(corners, np.arange(len(corners)).reshape(-1, 3)), 64) < 0.005


POSES = [
    *(Rotation.from_euler("x", angle, True) for angle in (0, 90, 180, 270)),
    *(Rotation.from_euler("y", angle, True) for angle in (90, 270)),
    *(Rotation.from_rotvec(vector) for vector in [(0.5, 0.8, 0.3), (-1.9, 0.4, 1.1)]),
]


@guesses
@pytest.mark.parametrize("pose", range(len(POSES)))
@pytest.mark.parametrize("name", ["stanford-bunny", "teapot"])
def test_open_samples_in_any_pose(name, pose):
    mesh = _mesh(POSES[pose].apply(np.array(_sample(name).vertices)), _sample(name).faces)
    assert _wrong_share(mesh, 128 if pose in (0, 7) else 64, exact=False) < 0.005


@guesses
@pytest.mark.parametrize("side", range(6))
def test_a_missing_side_is_spanned_flat(side):
    cube = box((2.3,) * 3, (29.2,) * 3)
    mesh = _mesh(cube.vertices, cube.faces[cube.face_normals[:, side // 2] != (-1) ** side])
    options = {"bounds": WHOLE, "rule": "center"}
    assert np.array_equal(_dense(mesh, 128, **options), _dense(cube, 128, **options))


@guesses
@pytest.mark.parametrize("bend", [0, 0.3])
def test_nothing_is_filled_outside_the_hull(bend):
    """Above and below four sheets, the winding number exceeds a half."""
    x, y = np.indices((2, 2)).reshape(2, -1) * 2.0 - 1
    sheets = [np.c_[x, y, z + bend * x * y] for z in (0, 0.05, 0.1, 0.15)]
    mesh = trimesh.util.concatenate([_mesh(sheet, [(0, 2, 3), (0, 3, 1)]) for sheet in sheets])
    mesh.vertices = POSES[6].apply(np.array(mesh.vertices))
    tree = taichi_svo.build(mesh, 48, rule="center", bounds=np.repeat([-2, 2], 3))
    planes = ConvexHull(mesh.vertices).equations
    beyond = tree.to_world(tree.coords() + 0.5) @ planes[:, :3].T + planes[:, 3]
    assert tree.voxel_count > 100 and beyond.max() < 1e-4


@guesses
def test_neither_the_limit_nor_the_back_end_matters(backend, small_chunks):
    mesh = _spoiled(_holed(), "flipped")
    taichi_svo.build(mesh, 32, "whole.octree", solid=True, dag=True, payload=True)
    small_chunks(1500)
    taichi_svo.build(mesh, 32, "split.octree", solid=True, dag=True, payload=True, arch=backend)
    for suffix in (".octreenodes", ".svdag"):
        assert contents("split")[suffix] == contents("whole")[suffix]


@guesses
def test_an_open_solid_across_partitions():
    """A hemisphere, whose hole is larger than a partition."""
    angles = np.linspace(0, np.pi / 2, 20)
    half = trimesh.creation.revolve(np.c_[np.sin(angles), -np.cos(angles)], sections=64)
    up = POSES[7].apply([0, 0, 1])
    half.vertices = POSES[7].apply(np.array(half.vertices))
    tree = taichi_svo.build(half, 1500, "t.svdag", solid=True)
    voxels = np.random.default_rng(0).integers(0, 1500, (200_000, 3))
    points = tree.to_world(voxels + 0.5)
    depths = np.minimum(1 - np.linalg.norm(points, axis=1), -points @ up)
    clear = np.abs(depths) > 0.005
    assert np.array_equal(tree.contains(voxels)[clear], (depths > 0)[clear])
