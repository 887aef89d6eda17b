"""Colours, normals, textures and the means of inner nodes."""

from pathlib import Path

import numpy as np
import pytest
import trimesh
from PIL import Image
from support import oracle
from support.models import NODE_RECORD, blob, box, payload_records
from support.samples import sample

import taichi_svo

RED, GREEN, BLUE, YELLOW = (255, 0, 0), (0, 255, 0), (0, 0, 255), (255, 255, 0)
SQUARE = "v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nvt 0 0\nvt 1 0\nvt 1 1\nvt 0 1\n"


def _write_quarters(name):
    Image.fromarray(np.array([[RED, GREEN], [BLUE, YELLOW]], np.uint8)).save(name)


def _nearest_weights(mesh, tree):
    triangles = mesh.triangles[tree.triangle_ids()]
    nearest = trimesh.triangles.closest_point(triangles, tree.to_world(tree.coords() + 0.5))
    return trimesh.triangles.points_to_barycentric(triangles, nearest)


def test_model_colours_are_those_at_the_nearest_point(backend):
    mesh = blob(2)
    tree = taichi_svo.build(mesh, 64, triangle_ids=True, arch=backend)
    corner_colors = mesh.visual.vertex_colors[mesh.faces[tree.triangle_ids()], :3] / 255
    expected = np.einsum("nc,nck->nk", _nearest_weights(mesh, tree), corner_colors)
    assert np.abs(tree.colors() - expected).max() < 1e-4
    assert np.abs(tree.normals() - mesh.face_normals[tree.triangle_ids()]).max() < 1e-6


def test_the_other_colour_modes(backend):
    def built(**options):
        return taichi_svo.build(blob(2), 32, arch=backend, **options)

    linear, normal = built(color="linear"), built(color="normal")
    assert np.array_equal(linear.colors(), linear.coords()[:, ::-1] / 32)
    assert np.allclose(normal.colors(), (normal.normals() + 1) / 2, atol=1e-6)
    assert (built(color="fixed").colors() == 1).all()
    assert (built(fixed_color=(0.25, 0.5, 1)).colors() == (0.25, 0.5, 1)).all()


def test_when_a_payload_is_built():
    plain = box((0, 0, 0), (1, 1, 1))
    assert not taichi_svo.build(plain, 4).has_payload
    assert not taichi_svo.build(blob(1), 4, geometry_only=True).has_payload
    assert taichi_svo.build(blob(1), 4).has_payload
    for option in ({"payload": True}, {"color": "model"}, {"levels": True}):
        tree = taichi_svo.build(plain, 4, **option)
        assert tree.has_payload and (tree.colors() == 1).all()
        assert (np.abs(tree.normals()).max(axis=1) == 1).all()


def test_inner_nodes_hold_the_mean_of_their_children(backend):
    tree = taichi_svo.build(blob(2), 32, "t.octree", levels=True, arch=backend)
    nodes, records = np.fromfile("t.octreenodes", NODE_RECORD), payload_records("t")
    leaves = (nodes["offsets"] < 0).all(axis=1)
    keys = sorted(records["key"][nodes["data"][leaves]].tolist())
    assert keys == [oracle.key_of(voxel) for voxel in tree.coords()]
    for node in nodes[~leaves]:
        children = records[nodes["data"][int(node["base"]) :][: node["offsets"].max() + 1]]
        record, normal = records[node["data"]], children["normal"].mean(axis=0)
        assert record["key"] == 0
        assert np.allclose(record["color"], children["color"].mean(axis=0), atol=1e-6)
        assert np.allclose(record["normal"], normal / np.linalg.norm(normal), atol=1e-4)


def test_normals_that_cancel_give_zero(backend):
    pair = {"colors": np.ones((2, 3)), "normals": [(0, 0, 1), (0, 0, -1)]}
    taichi_svo.from_coords([(0, 0, 0), (1, 0, 0)], 64, **pair).save("pair.npz")
    taichi_svo.build("pair.npz", output="t.octree", levels=True, arch=backend)
    assert payload_records("t")["normal"][3:].tolist() == [[0, 0, 0]] * 6


def test_the_texture_is_the_right_way_up(backend):
    _write_quarters("quarters.png")
    Path("square.obj").write_text(SQUARE + "f 1/1 2/2 3/3 4/4\n")
    tree = taichi_svo.build("square.obj", 16, texture="quarters.png", arch=backend)
    x, y, _ = tree.coords().T
    expected = np.array([[BLUE, RED], [YELLOW, GREEN]])[x // 8, y // 8]
    clear = x + y != 15  # two voxels there take the point where all four texels meet
    assert np.array_equal(np.rint(tree.colors() * 255)[clear], expected[clear])


def test_several_materials_and_a_windows_path():
    Path("tëx tures").mkdir()
    _write_quarters("tëx tures/Quarters.png")
    Image.new("RGB", (1, 1), (0, 255, 255)).save("cyan.png")
    materials = "newmtl a\nmap_Kd tëx tures\\quarters.PNG\nnewmtl b\nKd 0.5 0.25 0\n"
    materials += "newmtl c\nmap_Kd cyan.png\n"
    Path("m 1.mtl").write_text(materials, encoding="cp1252")
    layers = "".join(
        SQUARE.replace(" 0\nv", f" {z}\nv", 4) + f"usemtl {name}\nf -4/1 -3/2 -2/3 -1/4\n"
        for z, name in ((0, "a"), (0.5, "b"), (1, "c"))
    )
    Path("m.obj").write_text("mtllib m 1.mtl\n" + layers)
    tree = taichi_svo.build("m.obj", 8)
    color_at = dict(zip(map(tuple, tree.coords().tolist()), tree.colors().tolist(), strict=True))
    assert [color_at[1, 6, z] for z in (0, 4, 7)] == [[1, 0, 0], [0.5, 0.25, 0], [0, 1, 1]]


@pytest.mark.parametrize("missing", ["m.mtl", "gone.png"])
def test_a_missing_material_or_texture_is_named(missing):
    Path("m.obj").write_text("mtllib m.mtl\nusemtl a\n" + SQUARE + "f 1/1 2/2 3/3\n")
    if missing != "m.mtl":
        Path("m.mtl").write_text("newmtl a\nmap_Kd gone.png\n")
    with pytest.warns(taichi_svo.SvoWarning, match=missing):
        assert taichi_svo.build("m.obj", 4).voxel_count


@pytest.mark.parametrize("name", ["meshes/spot.obj", "formats/Duck.glb"])
def test_real_textures_against_trimeshs_lookup(backend, name):
    texture = sample("meshes/spot_texture.png") if name.endswith("obj") else None
    mesh = trimesh.load(sample(name), force="mesh", process=False)
    image = Image.open(texture) if texture else mesh.visual.material.baseColorTexture
    tree = taichi_svo.build(sample(name), 128, texture=texture, triangle_ids=True, arch=backend)
    corner_uvs = mesh.visual.uv[mesh.faces[tree.triangle_ids()]]
    uvs = np.einsum("nc,nck->nk", _nearest_weights(mesh, tree), corner_uvs)

    def share_matching(uvs):
        expected = trimesh.visual.color.uv_to_color(uvs, image)[:, :3]
        return (np.abs(tree.colors() * 255 - expected).max(axis=1) < 12).mean()

    assert share_matching(uvs) > 0.98
    assert share_matching(uvs * (1, -1) + (0, 1)) < 0.9


def test_convert_samples_the_texture_at_the_corners():
    _write_quarters("quarters.png")
    Path("square.obj").write_text(SQUARE + "f 1/1 2/2 4/4\n")
    taichi_svo.convert("square.obj", texture="quarters.png")
    colors = np.fromfile("square.tridata", "<f4")[12:].reshape(3, 3) * 255
    assert np.array_equal(colors, [BLUE, YELLOW, RED])
