"""--fill outer and --seal, against SciPy's floods and morphology."""

import numpy as np
import pytest
import trimesh
from scipy import ndimage
from support.commands import invoke
from support.gltf import CASES
from support.labels import LABEL
from support.models import blob, box, contents, random_grid, soup

import taichi_svo

pytestmark = pytest.mark.filterwarnings("ignore:.*encloses nothing")


def _tangle(seed, count=40):
    """Tetrahedra that pierce one another, with faces flipped and missing."""
    rng = np.random.default_rng(seed)
    corners = rng.random((count, 1, 3)) + rng.normal(0, 0.2, (count, 4, 3))
    triangles = corners[:, [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)]].reshape(-1, 3, 3)
    return soup(triangles[rng.random(len(triangles)) < 0.9])


def _sealed(dense, radius):
    reach = int(radius)
    ball = (np.square(np.indices((2 * reach + 1,) * 3) - reach)).sum(axis=0) <= radius**2
    grown = ndimage.binary_dilation(np.pad(dense, reach + 1), ball)
    closed = ndimage.binary_erosion(ndimage.binary_fill_holes(grown), ball)
    return closed[(slice(reach + 1, -reach - 1),) * 3]


@pytest.mark.parametrize("seed", range(2))
def test_soups_in_many_batches(backend, small_chunks, seed):
    surface = taichi_svo.build(_tangle(seed), 100, arch=backend).to_dense()
    expected = ndimage.binary_fill_holes(surface)
    assert expected.sum() > 1.05 * surface.sum()
    small_chunks(6000)
    found = taichi_svo.build(_tangle(seed), 100, fill="outer", arch=backend)
    assert np.array_equal(found.to_dense(), expected)


def test_a_soup_across_partitions(backend):
    vertices, faces = _tangle(2, 150)
    mesh, options = (vertices * (1, 0.3, 0.015), faces), {"crop": True, "arch": backend}
    surface = taichi_svo.build(mesh, 1800, **options).to_dense()
    found = taichi_svo.build(mesh, 1800, fill="outer", memory_limit=64, **options).to_dense()
    assert found.sum() > surface.sum() and np.array_equal(found, ndimage.binary_fill_holes(surface))


@pytest.mark.parametrize("size", [1, 2, 3, 4, 7, 16, 33, 64])
@pytest.mark.parametrize("density", [0, 0.5, 0.7, 1])
def test_voxels(size, density, small_chunks):
    small_chunks(300)
    dense = random_grid(size, size, density)
    found = taichi_svo.build(taichi_svo.from_dense(dense, crop=True), fill="outer")
    assert np.array_equal(found.to_dense(), ndimage.binary_fill_holes(dense))


def test_a_large_room_costs_its_walls():
    tree = taichi_svo.build(box((0, 0, 0), (1, 1, 1)), 2048, "room.svdag", fill="outer")
    assert (tree.voxel_count, tree.node_count) == (2048**3, 11)


def test_voxels_keep_their_channels(backend):
    dense = np.pad(np.zeros((40,) * 3, bool), 1, constant_values=True)
    coords = np.argwhere(dense)
    shell = taichi_svo.from_coords(coords, channels={LABEL: 1 + coords[:, 0]})
    tree = taichi_svo.build(shell, fill="outer", arch=backend)
    found = tree.coords()
    assert len(found) == 42**3
    expected = np.where(dense[tuple(found.T)], 1 + found[:, 0], LABEL.fill)
    assert np.array_equal(tree.channel(LABEL), expected)


@pytest.mark.parametrize("radius", [1, 2.5, 8.5])
def test_a_seal_is_a_ball(backend, radius):
    dense = taichi_svo.build(_tangle(3, 8), 44, crop=True, arch=backend).to_dense()
    source = taichi_svo.from_dense(dense, voxel_size=0.5, crop=True)
    found = taichi_svo.build(source, seal=radius / 2, arch=backend).to_dense()
    assert np.array_equal(found, _sealed(dense, radius))


@pytest.mark.parametrize("size", [2, 5, 20])
def test_a_seal_on_a_small_grid_in_small_cells(size, small_chunks):
    small_chunks(300)
    dense = random_grid(0, size, 0.1)
    found = taichi_svo.build(taichi_svo.from_dense(dense, crop=True), seal=2)
    assert np.array_equal(found.to_dense(), _sealed(dense, 2))


@pytest.mark.parametrize(("seal", "passes"), [(18, True), (22, False)])
def test_a_large_seal_passes_only_wider_holes(seal, passes):
    dense = np.pad(np.zeros((68,) * 3, bool), 1, constant_values=True)
    dense[0] = np.square(np.indices((70, 70)) - 35).sum(axis=0) >= 20**2
    tree = taichi_svo.build(taichi_svo.from_dense(dense, crop=True), seal=seal)
    assert tree.contains([35, 35, 35]) != passes and tree.shape == (70, 70, 70)


def _pierced_ball():
    """Its wall has 5% of its radius, and its pinhole 3%."""
    outer, inner = (np.linspace(np.arcsin(0.03 / r), np.pi, 64) for r in (1, 0.95))
    arcs = np.c_[np.sin(outer), np.cos(outer)], 0.95 * np.c_[np.sin(inner), np.cos(inner)]
    return trimesh.creation.revolve(np.vstack([arcs[1][::-1], arcs[0]])[::-1], sections=96)


@pytest.mark.parametrize("rule", ["conservative", "center"])
def test_a_double_shell_with_a_pinhole(rule):
    options = {"rule": rule, "bounds": np.repeat([-1, 1], 3)}
    full = taichi_svo.build(trimesh.creation.icosphere(5), 96, solid=True, **options).voxel_count
    assert taichi_svo.build(_pierced_ball(), 96, solid=True, **options).voxel_count < 0.3 * full
    sealed = taichi_svo.build(_pierced_ball(), 96, seal=0.06, **options).voxel_count
    assert sealed == pytest.approx(full, rel=0.01)


def test_the_band_follows_a_seal():
    field = taichi_svo.distance_field(_pierced_ball(), 96, band=4, seal=0.06)
    centres = field.to_world(field.coords() + 0.5)
    errors = np.abs(field.values() - (np.linalg.norm(centres, axis=1) - 1)) / field.voxel_size
    assert np.quantile(errors, 0.995) < 0.1 and errors.max() < 1.5
    assert field.to_trimesh().body_count == 1


def test_centres_are_those_of_a_clean_mesh(backend, small_chunks):
    """The slot between the boxes is narrower than a voxel, and holds a layer of centres."""
    boxes = box((1, -3, 4), (1.49, -1.5, 5.5)) + box((1.52, -3, 4), (1.9, -1.5, 5.5))
    options = {"rule": "center", "bounds": (0.97, -3.3, 3.7, 4.3, 0, 6.3), "arch": backend}
    clean = taichi_svo.build(blob() + boxes, 48, geometry_only=True, **options)
    assert not clean.contains(np.floor(clean.to_grid([1.505, -2, 5])))
    small_chunks(2000)
    found = taichi_svo.build(blob() + boxes, 48, geometry_only=True, fill="outer", **options)
    assert np.array_equal(found.to_dense(), clean.to_dense())


def test_a_pinhole_does_not_peel_the_wall():
    cube = box((2.2,) * 3, (29.8,) * 3)
    vertices, faces = trimesh.remesh.subdivide_to_size(cube.vertices, cube.faces, 0.9)
    centres = vertices[faces].mean(axis=1)
    holed = vertices, faces[np.linalg.norm(centres - (16.5, 16.5, 2.2), axis=1) > 0.4]
    assert len(holed[1]) < len(faces)
    found = taichi_svo.build(holed, 32, fill="outer", rule="center", bounds=np.repeat([0, 32], 3))
    assert 28**3 - 9 <= found.voxel_count <= 28**3


def test_cavities_fill_and_parts_stay():
    inner = trimesh.creation.icosphere(2, 0.5)
    inner.invert()
    parts = trimesh.creation.icosphere(2) + box((1.5, 0, 0), (2, 0.1, 0.1))
    found = taichi_svo.build(parts + inner, 48, fill="outer")
    assert np.array_equal(found.to_dense(), taichi_svo.build(parts, 48, solid=True).to_dense())


def test_bounds_that_cut_a_closed_part():
    options = {"bounds": (2.5, -2.3, 4.8, 3.5, -1.3, 5.8), "geometry_only": True}
    found = taichi_svo.build(blob(), 32, fill="outer", **options)
    expected = taichi_svo.build(blob(), 32, solid=True, **options)
    assert np.array_equal(found.to_dense(), expected.to_dense())


def test_the_limit_changes_no_byte(small_chunks):
    mesh = blob() + trimesh.Trimesh(*_tangle(4)).apply_translation((3, -2, 5))
    options = {"dag": True, "seal": 0.08, "rule": "center", "payload": True}
    taichi_svo.build(mesh, 48, "whole.octree", **options)
    small_chunks(1500)
    taichi_svo.build(mesh, 48, "split.octree", **options)
    assert contents("split") == contents("whole")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--seal", "-1"], "cannot be -1"),
        (["--seal", "nan"], "finite"),
        (["--seal", "500"], "too wide"),
        (["--seal", "1", "--fill", "winding"], "needs --fill outer"),
        (["--fill", "outer", "--cutouts"], "no cutouts"),
    ],
)
def test_bad_options(flags, words):
    result = invoke("build", CASES / "cube10.obj", "-s", 16, "-o", "t.npy", *flags)
    assert result.exit_code and words in result.output


def test_voxels_have_no_winding_number():
    with pytest.raises(taichi_svo.OptionError, match="--fill winding applies to meshes"):
        taichi_svo.build(taichi_svo.from_coords([[0, 0, 0]]), fill="winding")


@pytest.mark.filterwarnings("default")
def test_a_leak_is_reported():
    cube = box((0, 0, 0), (1, 1, 1))
    with pytest.warns(taichi_svo.SvoWarning, match="encloses nothing.*--seal"):
        taichi_svo.build((cube.vertices, cube.faces[1:]), 16, fill="outer")
