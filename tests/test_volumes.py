"""What trees and both distance fields share, and the options that their commands share."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import trimesh
from scipy import ndimage
from support.commands import invoke
from support.gltf import CASES
from support.models import blob, box, contents, folder_contents

import taichi_svo

SLAB = box((1, 2, 3), (5, 4, 4))
MAKERS = {
    "tree": lambda: taichi_svo.build(SLAB, 20, crop=True, solid=True),
    "dense": lambda: taichi_svo.distance_field(SLAB, 20, crop=True, solid=True),
    "sparse": lambda: taichi_svo.distance_field(SLAB, 20, crop=True, solid=True, band=1),
}


@pytest.mark.parametrize("kind", MAKERS)
def test_all_have_the_same_grid_methods(kind):
    volume, margin = pickle.loads(pickle.dumps(MAKERS[kind]())), 2 * (kind == "sparse")
    corner = np.array([1, 2, 3]) - 0.2 * margin
    assert isinstance(volume, taichi_svo.Volume)
    assert volume.shape == tuple(np.add((20, 10, 5), 2 * margin)) and volume.grid_size == 32
    assert np.allclose([*volume.origin, volume.voxel_size, volume.side], [*corner, 0.2, 6.4])
    assert np.allclose(volume.spacing, 0.2) and volume.arch == "cpu" and volume.outputs == ()
    assert np.allclose(volume.affine @ [1, 2, 3, 1], [*np.add(corner, [0.3, 0.5, 0.7]), 1])
    assert np.allclose(volume.to_grid(volume.to_world([[1, 2, 3]])), [[1, 2, 3]])
    assert set(MAKERS["tree"]().describe()) <= set(json.loads(json.dumps(volume.describe())))


@pytest.mark.parametrize("shape", [(9, 30, 4), (1, 7, 12), (5, 5, 5)])
def test_a_dense_field_keeps_a_cropped_shape(backend, shape):
    dense = np.random.default_rng(0).random(shape) < 0.6
    tree = taichi_svo.from_dense(dense, voxel_size=0.5, arch=backend)
    taichi_svo.distance_field(tree, output="f.npz", crop=True)
    field = taichi_svo.load_distance_field("f.npz", arch=backend)
    surface = dense & ~ndimage.binary_erosion(dense)
    expected = ndimage.distance_transform_edt(~surface) * np.where(dense, -0.5, 0.5)
    assert field.shape == shape and np.allclose(field.distances, expected)
    assert field.voxel_count == taichi_svo.info("f.npz")["voxels"] == dense.sum()
    points = np.random.default_rng(1).random((200, 3)) * np.subtract(shape, 1)
    between = ndimage.map_coordinates(expected, points.T, order=1, mode="nearest")
    assert np.allclose(field.sample(field.to_world(points + 0.5)), between, atol=1e-5)

    from taichi_svo.runtime.language import ti

    on_device, found = field.to_device(), np.zeros(len(points), np.float32)

    @ti.kernel
    def look_up(places: ti.types.ndarray(), out: ti.types.ndarray()):
        for i in out:
            out[i] = on_device.trilinear(ti.Vector([places[i, 0], places[i, 1], places[i, 2]]))

    look_up(field.to_world(points + 0.5).astype(np.float32), found)
    assert np.allclose(found, between, atol=1e-4)


def test_beyond_a_dense_field_samples_are_a_lower_bound():
    field = taichi_svo.distance_field(taichi_svo.from_coords([[0, 0, 0]], 4))
    assert field.sample([[-2.5, 0.5, 0.5], [-2.5, 3.5, 0.5]]).tolist() == pytest.approx(
        [3, 18**0.5]
    )


@pytest.mark.parametrize("offset", [0, 0.5, -0.2])
def test_the_mesh_of_a_dense_field(offset):
    mesh = MAKERS["dense"]().to_trimesh(offset)
    assert mesh.is_watertight and mesh.volume > 0
    assert np.allclose(mesh.bounds, np.add(SLAB.bounds, [[-offset], [offset]]), atol=0.01)


def test_a_cropped_field_is_drawn():
    pictures = (taichi_svo.render(MAKERS[kind](), size=(64, 48)) for kind in ("tree", "dense"))
    by_tree, by_field = (np.isfinite(picture.distances) for picture in pictures)
    assert by_tree.sum() > 300 and (by_field != by_tree).sum() < 0.2 * by_tree.sum()


@pytest.mark.parametrize("name", ["t.octree", "t.svdag", "t.ssvdag", "t.npz"])
def test_unequal_spacing_is_kept(name):
    taichi_svo.from_coords([[5, 1, 2], [6, 3, 2]], origin=(1, 2, 3), voxel_size=(1, 2, 4)).save(
        name
    )
    tree = taichi_svo.load(name)
    assert tree.spacing == (1, 2, 4) and taichi_svo.info(name)["spacing"] == [1, 2, 4]
    assert (tree.affine @ [5, 1, 2, 1]).tolist() == [6.5, 5, 13, 1]
    assert tree.to_grid([6.5, 5, 13]).tolist() == [5.5, 1.5, 2.5]
    assert taichi_svo.build(name, 4).spacing == (2, 4, 8)
    assert taichi_svo.load(name, crop=True).origin == (6, 4, 11)
    tree.save(["m.glb", "m.obj"])
    for mesh in (tree.to_trimesh(), trimesh.load_mesh("m.glb"), trimesh.load_mesh("m.obj")):
        assert mesh.bounds.tolist() == [[6, 4, 11], [8, 10, 15]] and mesh.volume == pytest.approx(
            16
        )


@pytest.mark.parametrize(
    "use",
    [
        lambda tree: tree.voxel_size,
        lambda tree: tree.save("t.binvox"),
        lambda tree: tree.save("t.vdb"),
        taichi_svo.distance_field,
        lambda tree: taichi_svo.render(tree, method="sphere"),
    ],
)
def test_what_needs_cubes_says_so(use):
    with pytest.raises(taichi_svo.OptionError, match=r"needs cubic voxels.* not 1 x 2 x 4"):
        use(taichi_svo.from_dense(np.ones((2, 2, 2)), voxel_size=(1, 2, 4)))
    assert not folder_contents()


@pytest.mark.parametrize("flags", [(), ("--band", 2)])
def test_distance_takes_a_folder_and_prints_the_keys_of_build(flags):
    Path("models").mkdir()
    SLAB.export("models/a.stl"), blob(1).export("models/b.ply")
    command = "distance", "models", "-s", 16, "--crop", *flags, "-o", "out/{stem}.npz", "--json"
    lines = [json.loads(line) for line in invoke(*command).stdout.splitlines()]
    built = json.loads(invoke("build", "models/a.stl", "-s", 8, "-o", "t.npz", "--json").stdout)
    alone = invoke("distance", "models/a.stl", "-s", 16, "--crop", *flags, "-o", "a.npz", "--json")
    assert set(built) <= set(json.loads(alone.stdout)) and contents("out/a") == contents("a")
    assert [line["status"] for line in lines] == ["built", "built"]
    assert lines[0]["shape"] == ([22, 14, 10] if flags else [16, 8, 4])
    assert invoke(*command, "--skip-existing").stdout.count('"skipped"') == 2
    assert invoke(*command, "--skip-existing", "--solid").stdout.count('"built"') == 2


def test_a_batch_without_outputs_yields_its_fields():
    SLAB.export("a.stl")
    (result,) = taichi_svo.distance_many("a.stl", grid_size=8)
    assert result.tree is None and result.volume.distances.shape == (8, 8, 8)


def test_distances_with_cutouts(backend):
    """Of the unit square at z = 0, only the half with x < 0.5 is opaque."""
    model = CASES / "alpha_mask.gltf"
    band = taichi_svo.distance_field(model, 16, band=3, cutouts=True, arch=backend)
    centres = band.to_world(band.coords() + 0.5)
    exact = np.linalg.norm(centres - np.clip(centres, 0, (0.5, 1, 0)), axis=1)
    assert np.abs(band.values() - exact).max() <= band.voxel_size / 2 and centres[:, 0].max() < 0.75
    assert taichi_svo.distance_field(model, 16, cutouts=True, arch=backend).voxel_count == 8 * 16


def test_render_voxelizes_a_mesh_and_follows_cutouts():
    model, camera = (
        CASES / "alpha_mask.gltf",
        taichi_svo.Camera(eye=(0.5, 0.5, 3), target=(0.5, 0.5, 0)),
    )
    picture = taichi_svo.render(model, grid_size=16, cutouts=True, size=(64, 64), camera=camera)
    is_hit = np.isfinite(picture.distances)
    assert is_hit[:, :32].sum() > 100 and not is_hit[:, 33:].any()
    assert (
        invoke("render", model, "-s", 16, "--cutouts", "--size", "16x16", "-o", "p.png").exit_code
        == 0
    )
    with pytest.raises(taichi_svo.OptionError, match="--cutouts applies to meshes"):
        taichi_svo.render(MAKERS["tree"](), cutouts=True)


def test_export_takes_its_outputs_either_way():
    taichi_svo.build(SLAB, 8, "t.svdag")
    assert invoke("export", "t.svdag", "a.npy").exit_code == 0
    assert invoke("export", "t.svdag", "-o", "b.npy", "-o", "b.binvox").exit_code == 0
    assert Path("b.npy").read_bytes() == Path("a.npy").read_bytes() and Path("b.binvox").exists()
    assert "-o" in invoke("export", "t.svdag").stderr


@pytest.mark.parametrize("count", [50, 3000])
def test_a_clouds_voxel_takes_the_mean_of_its_points(backend, small_chunks, count):
    rng = np.random.default_rng(count)
    points, colors = rng.random((count, 3)), rng.integers(0, 256, (count, 3), np.uint8)
    trimesh.PointCloud(points, colors).export("cloud.ply")
    small_chunks()
    tree = taichi_svo.build("cloud.ply", 2, bounds=(0, 0, 0, 1, 1, 1), arch=backend)
    means = [colors[((points > 0.5) == voxel).all(axis=1)].mean(axis=0) for voxel in tree.coords()]
    assert np.allclose(tree.colors(), np.divide(means, 255), atol=1e-6)
