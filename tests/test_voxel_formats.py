"""The voxel formats, read back by other means."""

import itertools
import struct
from pathlib import Path

import numpy as np
import pytest
import trimesh
from support import oracle
from support.models import blob, contents, random_grid, voxel_set
from support.samples import sample

import taichi_svo

PLACE = {"origin": (10, -20, 0.5), "voxel_size": 0.25}


def _runs(name):
    header, _, data = Path(name).read_bytes().partition(b"data\n")
    pairs = np.frombuffer(data, np.uint8).reshape(-1, 2)
    assert pairs[:, 1].all()
    return header.decode().split(), np.repeat(pairs[:, 0], pairs[:, 1]).astype(bool)


@pytest.mark.parametrize(("size", "density"), [(2, 0.5), (4, 0.3), (32, 0.001), (32, 0.999)])
def test_dense_formats(size, density, small_chunks):
    small_chunks(200)
    grid = random_grid(size, size, density)
    taichi_svo.from_dense(grid, **PLACE).save(["t.binvox", "t.moctree", "t.npy", "t.npz"])
    header, cells = _runs("t.binvox")
    assert [float(word) for word in header[7:10] + header[11:]] == [10, -20, 0.5, size / 4]
    assert np.array_equal(cells.reshape(grid.shape).transpose(0, 2, 1), grid)
    assert np.flatnonzero(_runs("t.moctree")[1]).tolist() == sorted(
        map(oracle.key_of, np.argwhere(grid))
    )
    assert np.array_equal(np.load("t.npy"), grid)
    assert set(map(tuple, np.load("t.npz")["coords"].tolist())) == voxel_set(grid)
    for name in ("t.binvox", "t.moctree", "t.npy", "t.npz"):
        tree = taichi_svo.load(name)
        assert np.array_equal(tree.to_dense(), grid)
        if name in ("t.binvox", "t.npz"):
            assert {"origin": tree.origin, "voxel_size": tree.voxel_size} == PLACE


def test_trimesh_reads_our_binvox():
    """trimesh spreads N points over the cube's side, so each lies within our voxel."""
    tree = taichi_svo.build(blob(), 32, "t.binvox")
    theirs = trimesh.load("t.binvox")
    assert voxel_set(theirs.matrix) == voxel_set(tree)
    assert np.abs(tree.to_grid(theirs.points) - theirs.sparse_indices - 0.5).max() <= 0.5 + 1e-9
    assert np.allclose(
        theirs.indices_to_points(np.array([[0] * 3, [31] * 3])), tree.to_world([[0] * 3, [32] * 3])
    )


def test_the_chair_loses_nothing():
    chair = sample("formats/chair_model.binvox")
    names = [chair, "t.moctree", "t.octree", "t.binvox"]
    for source, output in itertools.pairwise(names):
        tree = taichi_svo.build(source, output=output)
    assert (tree.voxel_count, tree.coords().max(axis=0).tolist()) == (1932, [25, 31, 25])
    assert np.array_equal(_runs("t.binvox")[1], _runs(chair)[1])


def test_sizes_that_are_no_power_of_two_are_padded():
    Path("a.binvox").write_bytes(
        b"#binvox 1\ndim 3 3 3\ntranslate 1 2 3\nscale 6\ndata\n\0\1\1\1\0\x19"
    )
    tree = taichi_svo.load("a.binvox")
    assert (tree.grid_size, tree.voxel_size, voxel_set(tree)) == (4, 2, {(0, 1, 0)})
    grid = np.random.default_rng(0).random((5, 300, 9)) < 0.3
    np.save("c.npy", grid.astype(">f4"))
    np.save("f.npy", np.asfortranarray(grid))
    np.savez_compressed("z.npz", grid)
    for name in ("c.npy", "f.npy", "z.npz"):
        assert voxel_set(taichi_svo.build(name, output="t.octree")) == voxel_set(grid)


def test_npz_keeps_payloads():
    taichi_svo.build(blob(), 32, ["first.octree", "t.npz"])
    taichi_svo.build("t.npz", output="second.octree")
    assert contents("second") == contents("first")


def _read_vox(name):
    """The colour at each position in the scene."""
    data, position, models, shifts, sizes = Path(name).read_bytes(), 20, [], [], []
    assert data[:4] == b"VOX " and struct.unpack_from("<i", data, 16)[0] == len(data) - 20
    while position < len(data):
        tag, length, _ = struct.unpack_from("<4sii", data, position)
        body = data[position + 12 : (position := position + 12 + length)]
        if tag == b"SIZE":
            sizes.append(np.frombuffer(body, "<i4"))
        elif tag == b"XYZI":
            models.append(np.frombuffer(body[4:], np.uint8).reshape(-1, 4).astype(int))
        elif tag == b"nTRN" and b"_t" in body:
            shifts.append(np.array(body.partition(b"_t")[2][4:].split(), int))
        elif tag == b"RGBA":
            palette = np.frombuffer(body, np.uint8).reshape(256, 4)[:, :3].astype(int)
    shifts = shifts or [sizes[0] // 2]  # a lone model has no scene graph
    places = [
        m[:, :3] + shift - size // 2 for m, shift, size in zip(models, shifts, sizes, strict=True)
    ]
    colors = palette[np.concatenate(models)[:, 3] - 1]
    return dict(zip(map(tuple, np.concatenate(places).tolist()), colors, strict=True)), len(models)


@pytest.mark.parametrize(("size", "shades", "tolerance"), [(16, 2, 0), (1024, 256, 16)])
def test_vox(size, shades, tolerance):
    rng = np.random.default_rng(size)
    colors = rng.integers(shades, size=(3000, 3)) * (255 // (shades - 1))
    coords, first = np.unique(rng.integers(size, size=(3000, 3)), axis=0, return_index=True)
    taichi_svo.from_coords(coords, size, colors=colors[first]).save("t.vox")
    color_at, models = _read_vox("t.vox")
    assert (len(color_at), models) == (len(coords), max(1, size // 256) ** 3)
    found = [color_at[tuple(cell)] for cell in (coords - size // 2 * (models > 1)).tolist()]
    assert np.abs(found - colors[first]).mean() <= tolerance


def test_ply_points():
    tree = taichi_svo.build(blob(), 32, "t.ply")
    cloud = trimesh.load("t.ply")
    assert np.allclose(cloud.vertices, tree.to_world(tree.coords() + 0.5), atol=1e-5)
    assert np.abs(cloud.colors[:, :3] - tree.colors() * 255).max() <= 0.501


@pytest.mark.parametrize("name", ["t.glb", "t.obj", None])
def test_exposed_faces(name):
    grid = random_grid(3, 16, 0.5)
    coords = np.argwhere(grid)
    tree = taichi_svo.from_coords(coords, colors=coords * 17, **PLACE)
    if name:
        tree.save(name)
    mesh = trimesh.load(name, force="mesh", process=False) if name else tree.to_trimesh()
    exposed = sum(np.count_nonzero(np.diff(np.pad(grid, 1), axis=axis)) for axis in range(3))
    assert len(mesh.faces) == 2 * exposed
    assert mesh.volume == pytest.approx(grid.sum() * 0.25**3)
    owners = np.floor(tree.to_grid(mesh.triangles_center) - 0.5 * mesh.face_normals).astype(int)
    assert grid[tuple(owners.T)].all()
    if name == "t.glb":  # which holds linear light
        (part,) = trimesh.load(name, process=False).geometry.values()
        colors = part.visual.vertex_attributes["color"][part.faces[:, 0], :3] / 65535
        assert np.allclose(colors, ((owners / 15 + 0.055) / 1.055) ** 2.4, atol=1e-3)
    else:
        assert np.array_equal(mesh.visual.vertex_colors[mesh.faces[:, 0], :3], owners * 17)


@pytest.mark.parametrize(("name", "size"), [("t.npy", "1.0 EB"), ("t.binvox", "8.0 PB")])
def test_a_dense_output_that_cannot_fit_is_refused_with_its_size(name, size):
    tree = taichi_svo.from_coords([(0, 0, 0)], 2**20)
    with pytest.raises(taichi_svo.OutputError, match=size):
        tree.save(name)
    with pytest.raises(taichi_svo.OutputError, match=r"1\.0 EB"):
        tree.to_dense()
    assert not list(Path().iterdir())
