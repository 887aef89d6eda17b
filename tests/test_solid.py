"""--solid and --rule center, for closed meshes."""

import numpy as np
import pytest
import trimesh
from scipy.ndimage import binary_erosion
from support.gltf import CASES
from support.models import blob, box, contents, voxel_set, winding_numbers
from support.samples import sample

import taichi_svo

pytestmark = pytest.mark.filterwarnings("error::taichi_svo.SvoWarning")


def _solid(mesh, size, **options):
    return taichi_svo.build(mesh, size, solid=True, **options)


def _inverted(mesh):
    return trimesh.Trimesh(mesh.vertices, mesh.faces[:, ::-1], process=False)


@pytest.mark.parametrize("size", [2, 4, 8, 64])
def test_a_cube_is_full(backend, size):
    assert _solid(box((0.1, 0.2, 0.3), (1.1, 1.2, 1.3)), size, arch=backend).voxel_count == size**3


def test_a_convex_body_against_its_planes(backend, small_chunks):
    """Its edges and corners lie exactly over voxel centres, which tries the tie rule."""
    vertices, faces = _octahedron(20)
    mesh = vertices + 31.5, faces
    options = {"bounds": (0, 0, 0, 64, 64, 64), "arch": backend}
    expected = taichi_svo.build(mesh, 64, **options).to_dense()
    expected |= np.abs(np.indices((64,) * 3) - 31).sum(axis=0) < 20
    assert np.array_equal(_solid(mesh, 64, **options).to_dense(), expected)
    small_chunks(600)
    assert np.array_equal(_solid(mesh, 64, **options).to_dense(), expected)


def test_parts_unite_cavities_stay_and_inside_out_fills(backend):
    cavity = _inverted(box((4.5,) * 3, (12.5,) * 3))
    mesh = box((1.5,) * 3, (20.5,) * 3) + box((14.5,) * 3, (30.5,) * 3) + cavity
    expected = np.zeros((32,) * 3, bool)
    expected[1:21, 1:21, 1:21] = expected[14:31, 14:31, 14:31] = True
    expected[5:12, 5:12, 5:12] = False
    for source in (mesh, _inverted(mesh)):
        tree = _solid(source, 32, bounds=(0, 0, 0, 32, 32, 32), arch=backend)
        assert np.array_equal(tree.to_dense(), expected)


def test_a_hollow_sphere_across_partitions():
    outer = trimesh.creation.icosphere(4)
    tree = _solid(outer + _inverted(outer.copy().apply_scale(0.6)), 2048, output="t.svdag")
    voxels = np.random.default_rng(0).integers(0, 2048, (200_000, 3))
    radii = np.linalg.norm(tree.to_world(voxels + 0.5), axis=1)
    clear = (np.abs(radii - 1) > 0.005) & (np.abs(radii - 0.6) > 0.005)
    assert np.array_equal(tree.contains(voxels)[clear], ((radii > 0.6) & (radii < 1))[clear])


def test_bounds_may_cut_a_solid_or_lie_inside_it(backend):
    body = box((-5, -5, -5), (20, 20, 2.5))
    assert _solid(body, 8, bounds=(0, 0, 0, 8, 8, 8), arch=backend).voxel_count == 8 * 8 * 3
    assert _solid(body, 16, bounds=(0, 0, 0, 1, 1, 1), arch=backend).voxel_count == 16**3


def test_a_dag_costs_nothing_for_the_inside():
    """2**63 voxels, which also shows that counts do not wrap."""
    tree = _solid(box((-1,) * 3, (2,) * 3), 2**21, bounds=(0, 0, 0, 1, 1, 1), output="t.svdag")
    assert (tree.voxel_count, tree.node_count) == (2**63, 21)
    assert taichi_svo.info("t.svdag", verify=True)["voxels"] == 2**63


def test_a_solid_dag_equals_the_dag_of_its_voxels(backend):
    options = {"geometry_only": True, "arch": backend}
    _solid(blob(), 256, **options).save("expanded.svdag")
    _solid(blob(), 256, output="direct.svdag", **options)
    assert contents("direct") == contents("expanded")


@pytest.mark.parametrize(("name", "share"), [("spot", 0.14167), ("fandisk", 0.14034)])
def test_known_volumes(name, share):
    path = sample(f"meshes/{name}.obj")
    excess = _solid(path, 1024).voxel_count - share * 1024**3
    assert 0 < excess < taichi_svo.build(path, 1024).voxel_count


def test_the_surface_keeps_its_payload(small_chunks):
    surface = taichi_svo.build(blob(), 32, triangle_ids=True)
    small_chunks(600)
    solid = _solid(blob(), 32, triangle_ids=True)
    outer = solid.triangle_ids() >= 0
    assert voxel_set(surface) < voxel_set(solid)
    assert np.array_equal(solid.coords()[outer], surface.coords())
    assert np.array_equal(solid.colors()[outer], surface.colors())
    assert (solid.colors()[~outer] == 1).all() and not solid.normals()[~outer].any()


def test_by_centres_a_cube_has_its_volume(backend):
    for options in ({}, {"crop": True}):
        tree = taichi_svo.build(
            CASES / "cube10.obj", voxel_size=1, rule="center", arch=backend, **options
        )
        assert tree.voxel_count == 1000


def _octahedron(radius):
    faces = [
        (x, y, z) if (x + y + z) % 2 else (x, z, y) for x in (0, 3) for y in (1, 4) for z in (2, 5)
    ]
    return np.vstack([np.eye(3), -np.eye(3)]) * radius, faces


@pytest.mark.parametrize("size", [9, 21, 32])
def test_centres_on_the_surface_are_inside_on_every_side(backend, small_chunks, size):
    """All three bodies pass exactly through centres: with faces, edges and corners."""
    options = {"rule": "center", "bounds": np.repeat([-size / 2, size / 2], 3), "arch": backend}
    offsets = np.abs(np.indices((size,) * 3) + 0.5 - size / 2)
    reach = size / 2 - 1.5
    small_chunks(600)
    for mesh, expected in [
        (box([-reach] * 3, [reach] * 3), offsets.max(axis=0) <= reach),
        (_octahedron(reach), offsets.sum(axis=0) <= reach),
        (_octahedron(size), offsets.sum(axis=0) <= size),
    ]:
        assert np.array_equal(taichi_svo.build(mesh, size, **options).to_dense(), expected)


def test_by_centres_against_the_winding_number(backend):
    mesh = blob(2)
    tree = taichi_svo.build(mesh, 40, rule="center", geometry_only=True, arch=backend)
    assert np.array_equal(tree.to_dense(), winding_numbers(mesh, tree) > 0.5)


def test_by_centres_a_symmetric_mesh_gives_a_symmetric_set():
    for size in (32, 45):
        dense = taichi_svo.build(trimesh.creation.icosphere(2), size, rule="center").to_dense()
        assert all(np.array_equal(dense, np.flip(dense, axis)) for axis in range(3))


def test_by_centres_spot_has_its_volume():
    path = sample("meshes/spot.obj")
    tree = taichi_svo.build(path, 512, rule="center")
    volume = trimesh.load_mesh(path).volume
    assert tree.voxel_count * tree.voxel_size**3 == pytest.approx(volume, rel=1e-3)


def test_by_centres_every_visible_voxel_has_a_colour(small_chunks):
    mesh = blob()
    mesh.visual.vertex_colors = (255, 0, 0)
    small_chunks(600)
    tree = taichi_svo.build(mesh, 48, rule="center")
    visible = tree.to_dense() & ~binary_erosion(tree.to_dense())
    assert (tree.colors()[visible[tuple(tree.coords().T)]] == (1, 0, 0)).all()
