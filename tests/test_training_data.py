"""Exact distances anywhere, exact fields, margins, and samples."""

import json
import pickle
from pathlib import Path

import igl
import numpy as np
import pytest
import taichi as ti
import trimesh
from support import samples as shared
from support.commands import invoke
from support.gltf import CASES
from support.models import as_manifold, blob, box, folder_contents, soup

import taichi_svo

pytestmark = pytest.mark.filterwarnings("ignore:.*open edges")

FEW = {"surface": 4000, "near": 3000, "uniform": 2000}


def _by_libigl(mesh, points):
    arrays, points = (
        (np.array(mesh.vertices, float), np.array(mesh.faces, np.int64)),
        np.array(points, float),
    )
    sizes = np.sqrt(igl.point_mesh_squared_distance(points, *arrays)[0])
    return np.where(np.abs(igl.winding_number(*arrays, points)) > 0.5, -sizes, sizes)


def _probes(mesh, count=600):
    rng, on = np.random.default_rng(0), trimesh.sample.sample_surface(mesh, count, seed=0)[0]
    spreads = (rng.normal(size=on.shape) * mesh.extents.max() * s for s in (0, 1e-4, 0.01, 0.2, 3))
    # Those above a vertex have it exactly on their way down.
    return np.vstack(
        [
            mesh.vertices[:count],
            np.add(mesh.vertices[:count], (0, 0, 0.01)),
            *(on + spread for spread in spreads),
        ]
    )


@pytest.mark.parametrize("name", ["spot", "fandisk", None])
def test_distances_agree_with_libigl(backend, name):
    mesh = trimesh.load_mesh(shared.sample(f"meshes/{name}.obj")) if name else blob()
    points, size = _probes(mesh), mesh.extents.max()
    found = taichi_svo.signed_distance((mesh.vertices, mesh.faces), points, arch=backend)
    assert np.abs(found.distance - _by_libigl(mesh, points)).max() < 1e-5 * size
    gaps = np.linalg.norm(found.closest - points, axis=1)
    on_it = trimesh.triangles.closest_point(mesh.triangles[found.triangle], found.closest)
    assert np.abs(gaps - np.abs(found.distance)).max() < 1e-5 * size
    assert np.abs(on_it - found.closest).max() < 1e-5 * size


def test_triangles_without_area_and_map_coordinates_change_nothing():
    mesh, far = blob(), np.array([500_000.0, 4_500_000, 100])
    points, count = _probes(mesh), len(mesh.vertices)
    line = mesh.centroid + np.outer([0, 0.125, 0.25], (1, 1, 0))
    faces = np.vstack([[(0, 0, 5), (7, 7, 7), (count, count + 1, count + 2)], mesh.faces])
    found = taichi_svo.signed_distance(
        (np.vstack([mesh.vertices, line]) + far, faces), points + far
    )
    assert np.abs(found.distance - _by_libigl(mesh, points)).max() < 1e-5 * mesh.extents.max()
    assert found.triangle.min() >= 3


def test_buried_faces_fills_and_seals(backend):
    overlapping = taichi_svo.mesh_distance(CASES / "overlapping_boxes.obj", arch=backend)
    assert overlapping([[1, 1, 1], [2, 1, 1], [5, 1, 1]]).distance == pytest.approx(
        [-1, -1, 1], abs=0.01
    )
    outer, inner = (trimesh.creation.icosphere(3, radius) for radius in (1, 0.8))
    shell = outer + trimesh.Trimesh(inner.vertices, inner.faces[:, ::-1])
    holed = trimesh.Trimesh(outer.vertices, outer.faces[1:])
    for mesh, options, expected in (
        (shell, {}, 0.8),
        (shell, {"fill": "outer"}, -1),
        (holed, {}, -1),
        (holed, {"seal": 0.2, "resolution": 64}, -1),
        (outer, {"signed": False}, 1),
    ):
        found = taichi_svo.signed_distance(mesh, [0, 0, 0], arch=backend, **options)
        assert found.distance == pytest.approx(expected, abs=0.05)


def test_signs_are_exact_right_beside_a_flooded_surface():
    mesh = blob()
    points = _probes(mesh)
    found = taichi_svo.signed_distance(mesh, points, fill="outer", resolution=60)
    assert np.abs(found.distance - _by_libigl(mesh, points)).max() < 1e-4


def test_the_structure_can_be_kept_and_embedded(backend):
    kept = pickle.loads(pickle.dumps(taichi_svo.mesh_distance(blob(), arch=backend)))
    points = _probes(blob(), 50).astype(np.float32)
    model, found = kept.to_device(), np.zeros((len(points), 2), np.float32)

    @ti.kernel
    def measure(points: ti.types.ndarray(), found: ti.types.ndarray()):
        for i in range(points.shape[0]):
            nearest = model.nearest(ti.Vector([points[i, 0], points[i, 1], points[i, 2]]))
            found[i, 0], found[i, 1] = nearest.distance, nearest.closest.y

    measure(points, found)
    model.destroy()
    assert np.allclose(found[:, 0], _by_libigl(blob(), points), atol=1e-4)
    assert np.allclose(found[:, 1], kept(points).closest[:, 1], atol=1e-2)
    assert kept(np.empty((0, 3))).distance.shape == (0,)


@pytest.mark.parametrize(
    "options", [{"grid_size": 21}, {"grid_size": 24, "margin": 2, "normalize": True, "crop": True}]
)
def test_an_exact_field_matches_the_occupancy(backend, options):
    field = taichi_svo.distance_field(
        blob(), output=["f.npy", "f.npz"], exact=True, solid=True, arch=backend, **options
    )
    tree = taichi_svo.build(blob(), rule="center", arch=backend, **options)
    assert np.array_equal(np.load("f.npy") < 0, tree.to_dense()) and np.array_equal(
        field.affine, tree.affine
    )
    center, scale = (field.describe().get(*pair) for pair in (("center", 0), ("scale", 1)))
    centres = field.to_world(np.indices(field.shape).reshape(3, -1).T + 0.5) / scale + center
    assert np.abs(field.distances.ravel() / scale - _by_libigl(blob(), centres)).max() < 3e-5
    loaded = taichi_svo.load_distance_field("f.npz")
    assert loaded.exact and loaded.to_trimesh().volume / scale**3 == pytest.approx(
        blob().volume, rel=0.03
    )


@pytest.mark.parametrize("name", ["double_sided_box", "window_and_bulkhead", "mirrored_box"])
def test_an_exact_field_of_an_untidy_model(name):
    field = taichi_svo.distance_field(CASES / f"{name}.obj", 30, exact=True, solid=True, margin=2)
    inside = taichi_svo.build(CASES / f"{name}.obj", 30, rule="center", margin=2).to_dense()
    assert np.array_equal(field.distances < 0, inside & (field.distances != 0))


def test_an_exact_field_without_a_sign():
    taichi_svo.distance_field(box((0, 0, 0), (4, 4, 4)), 4, "f.npz", exact=True)
    distances = taichi_svo.load_distance_field("f.npz").distances
    assert np.allclose(
        distances, np.pad(np.full((2, 2, 2), 1.5), 1, constant_values=0.5), atol=1e-5
    )


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"grid_size": 16}, (16, 16, 16)),
        ({"grid_size": 16, "crop": True}, (16, 11, 8)),
        ({"voxel_size": 1, "crop": True}, (16, 11, 8)),
    ],
)
def test_a_margin_is_empty_even_where_a_face_lies_on_its_border(options, shape):
    dense = taichi_svo.build(box((7, 1, 1), (17, 6, 3)), solid=True, margin=3, **options).to_dense()
    assert dense.shape == shape and np.flatnonzero(dense.any(axis=(1, 2))).tolist() == list(
        range(3, 13)
    )
    assert dense.sum() == dense[3:-3, 3:-3, 3:-3].sum()


def test_normalizing():
    box((7, 1, 1), (17, 6, 3)).export("t.stl")
    facts = json.loads(
        invoke("build", "t.stl", "-s", 10, "--normalize", "-o", "t.npy", "--json").stdout
    )
    assert (facts["center"], facts["scale"]) == ([12, 3.5, 2], 0.1)
    assert [*facts["origin"], facts["voxel_size"]] == pytest.approx([-0.5] * 3 + [0.1])
    cut = taichi_svo.build(
        "t.stl", 10, normalize=True, rule="center", crop=True, subtract=box((0, 0, 0), (12, 9, 9))
    )
    assert cut.voxel_count == 50


def test_samples_of_a_clean_model(backend):
    mesh = blob()
    found = taichi_svo.sample(mesh, "s.npz", sigma=[0.01, 0.1], arch=backend, **FEW)
    with np.load("s.npz") as file:
        arrays = {name: file[name] for name in set(file) - {"format", "version"}}
    assert len(arrays) == 9 and all(
        np.array_equal(v, getattr(found, k)) and v.dtype == np.float32 for k, v in arrays.items()
    )
    assert np.abs(_by_libigl(mesh, found.surface_points)).max() < 1e-5
    assert (_by_libigl(mesh, found.surface_points + 1e-3 * found.surface_normals) > 0).all()
    for kind in ("near", "uniform"):
        assert np.allclose(
            arrays[f"{kind}_distances"], _by_libigl(mesh, arrays[f"{kind}_points"]), atol=2e-5
        )
    assert [found.near_distances[turn::2].std() for turn in (0, 1)] == pytest.approx(
        [0.01, 0.1], rel=0.1
    )
    assert np.ptp(found.uniform_points, axis=0) == pytest.approx(
        [1.1 * mesh.extents.max()] * 3, rel=0.01
    )
    nearest = np.linalg.norm(found.surface_points[:500, None] - mesh.vertices, axis=2).argmin(
        axis=1
    )
    assert (
        np.abs(found.surface_colors[:500] - mesh.visual.vertex_colors[nearest, :3] / 255).max()
        < 0.06
    )


@pytest.mark.parametrize("options", [{}, {"fill": "outer"}])
@pytest.mark.parametrize("name", ["double_sided_box", "overlapping_boxes", "mirrored_box"])
def test_no_sample_is_buried_and_all_are_even(backend, name, options):
    mesh = trimesh.load_mesh(CASES / f"{name}.obj", process=False)
    hulls = [mesh] if name.startswith("double") else mesh.split(only_watertight=False)
    union = sum(
        (as_manifold(box(*part.bounds)) for part in hulls[1:]), as_manifold(box(*hulls[0].bounds))
    ).to_mesh()
    union = trimesh.Trimesh(union.vert_properties, union.tri_verts)
    found = taichi_svo.sample(
        CASES / f"{name}.obj", surface=20_000, near=0, uniform=0, arch=backend, **options
    )
    assert np.abs(_by_libigl(union, found.surface_points)).max() < 1e-4
    assert (
        _by_libigl(union, found.surface_points + 1e-4 * found.surface_normals) > 0
    ).mean() > 0.9995
    for axis in range(3):
        share = union.area_faces[union.face_normals[:, axis] > 0.5].sum() / union.area
        assert (found.surface_normals[:, axis] > 0.5).mean() == pytest.approx(share, abs=0.012)
    spread = (union.area_faces @ (union.triangles.mean(axis=1))) / union.area
    assert np.allclose(found.surface_points.mean(axis=0), spread, atol=0.01 * union.extents.max())


def test_a_sheet_has_two_sides():
    found = taichi_svo.sample(soup([[(0, 0, 0), (1, 0, 0), (0, 1, 0)]]), **FEW)
    assert (
        np.abs(found.surface_normals[:, 2]).min() == 1
        and abs(found.surface_normals[:, 2].mean()) < 0.1
    )


def test_the_seed_alone_decides():
    Path("models").mkdir()
    for name, mesh in (("a", blob(2)), ("b", blob(3)), ("c", box((0, 0, 0), (1, 2, 3)))):
        mesh.export(f"models/{name}.ply")
    Path("models/bad.obj").write_text("v 1 2")
    flags = (
        "--surface",
        300,
        "--near",
        200,
        "--uniform",
        100,
        "--sigma",
        0.1,
        "--normalize",
        "--json",
    )
    result = invoke("sample", "models", "-o", "all/{stem}.npz", *flags)
    assert [json.loads(line)["status"] for line in result.stdout.splitlines()] == [
        "built",
        "built",
        "failed",
        "built",
    ]
    invoke("sample", "models/c.ply", "models/a.ply", "-o", "some/{stem}.npz", *flags)
    assert (
        folder_contents("some").items() <= folder_contents("all").items()
        and len(folder_contents("some")) == 2
    )
    again = invoke("sample", "models/a.ply", "-o", "all/a.npz", "--skip-existing", *flags)
    assert json.loads(again.stdout)["status"] == "skipped"
    invoke("sample", "models/a.ply", "-o", "all/a.npz", "--skip-existing", "--seed", 1, *flags)
    assert Path("all/a.npz").read_bytes() != Path("some/a.npz").read_bytes()
    with np.load("all/c.npz") as file:
        assert np.allclose(file["center"], (0.5, 1, 1.5)) and np.abs(
            file["surface_points"]
        ).max() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: taichi_svo.sample(blob(), "s.npy"), "an .npz"),
        (lambda: taichi_svo.sample(blob(), near=-1), "whole number"),
        (lambda: taichi_svo.sample(blob(), sigma=0), "positive"),
        (lambda: taichi_svo.build(blob(), 8, margin=4), "no room"),
        (lambda: taichi_svo.distance_field(blob(), 8, exact=True, band=2), "--exact takes no"),
        (
            lambda: taichi_svo.distance_field(taichi_svo.from_coords([[0, 0, 0]]), exact=True),
            "needs triangles",
        ),
        (lambda: taichi_svo.signed_distance(blob(), [1e9, 0, 0]), "times its size"),
        (lambda: taichi_svo.signed_distance(blob(), [0, 0, 0], resolution=600), "from 1 to 504"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(taichi_svo.OptionError, match=message):
        call()
    assert not list(Path().iterdir())
