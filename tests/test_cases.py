"""One small file for each kind of fault that models in the wild have shown."""

import json
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
import trimesh
from support.commands import invoke
from support.fuzzing import fuzz
from support.gltf import BLUE, CASES, GREEN, RED, colors_of
from support.models import voxel_set

import taichi_svo

pytestmark = pytest.mark.filterwarnings("error::taichi_svo.SvoWarning")

COLORS = {
    "linear_factor.gltf": (128, 128, 128),
    "grey_texture.gltf": (128, 128, 128),
    "texture_transform.gltf": BLUE,
    "uv_u16.gltf": BLUE,
    "wrap_clamp.gltf": BLUE,
    "second_uv.gltf": BLUE,
    "stl_magics_colour.stl": RED,
    "ply_float255.ply": (200, 100, 50),
    "points.ply": RED,
}
AREAS = {
    "draco.gltf": 0.5,
    "gltfpack_meshopt.glb": 0.5,
    "gpu_instancing.gltf": 1.5,
    "sparse.gltf": 2,
    "skin_scale.gltf": 0.5,
    "fan_dropped.gltf": 1.5,
    "stl_named_loop.stl": 0.5,
    "tetra.3mf": 1.5 + 3**0.5 / 2,
    "tri.obj.gz": 0.5,
}


@pytest.mark.parametrize("name", COLORS)
def test_colors(backend, name):
    assert colors_of(CASES / name, arch=backend) == {COLORS[name]}


@pytest.mark.parametrize("name", sorted(COLORS.keys() - {"points.ply"}))
def test_convert_gives_the_same_colors(name):
    assert colors_of(taichi_svo.convert(CASES / name, "m.tri")) == {COLORS[name]}


@pytest.mark.parametrize("name", AREAS)
def test_areas(name):
    assert taichi_svo.info(CASES / name)["area"] == pytest.approx(AREAS[name], rel=1e-3)


def test_points():
    assert voxel_set(taichi_svo.build(CASES / "points.ply", 8)) == {(0, 0, 4), (7, 0, 4), (0, 7, 4)}


def test_exported_colors_are_linear():
    taichi_svo.build(CASES / "grey_texture.gltf", 2, "out.glb")
    data = Path("out.glb").read_bytes()
    (size,) = struct.unpack_from("<I", data, 12)
    gltf = json.loads(data[20 : 20 + size])
    accessor = gltf["accessors"][gltf["meshes"][0]["primitives"][0]["attributes"]["COLOR_0"]]
    view = gltf["bufferViews"][accessor["bufferView"]]
    start = 28 + size + view.get("byteOffset", 0) + accessor["byteOffset"]
    assert (accessor["componentType"], accessor["type"]) == (5123, "VEC4")
    colors = np.ndarray((accessor["count"], 3), "<u2", data, start, (view["byteStride"], 2))
    assert set(np.rint(colors / 257).flat) == {55}
    assert colors_of("out.glb") == {(128, 128, 128)}


@pytest.mark.parametrize("geometry_only", [False, True])
def test_cutouts(backend, geometry_only):
    options = {"arch": backend, "geometry_only": geometry_only}
    with pytest.warns(taichi_svo.SvoWarning, match="--cutouts"):
        assert taichi_svo.build(CASES / "alpha_mask.gltf", 16, **options).voxel_count == 256
    tree = taichi_svo.build(CASES / "alpha_mask.gltf", 16, "t.octree", cutouts=True, **options)
    assert voxel_set(tree) == {(x, y, 8) for x in range(8) for y in range(16)}
    assert geometry_only or (tree.colors() * 255 == GREEN).all()


def test_a_trimesh_object_keeps_its_cutouts():
    scene = trimesh.load(CASES / "alpha_mask.gltf")
    assert colors_of(scene, 16, cutouts=True) == {GREEN}


def test_a_texture_that_cannot_be_decoded_is_named():
    with pytest.warns(taichi_svo.SvoWarning, match=r"images\[0\] is a KTX image"):
        assert taichi_svo.build(CASES / "ktx2.gltf", 2).voxel_count == 4


def test_a_syntax_error_has_a_place():
    result = invoke("build", CASES / "bad_json.gltf", "-o", "t.octree")
    assert "not valid JSON at line 1, column " in result.stderr and result.exit_code == 1


@pytest.mark.parametrize(("name", "package"), [("draco.gltf", "DracoPy"), ("cube.fbx", "ufbx")])
def test_without_the_extra_the_error_gives_the_command(monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(taichi_svo.InputError, match=r'pip install "taichi-svo\[formats\]"'):
        taichi_svo.info(CASES / name)


@pytest.mark.parametrize(
    "name", sorted({*COLORS, *AREAS, "alpha_mask.gltf", "scene.dae", "cube.fbx"})
)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.timeout(120)
def test_fuzzing(name):
    Path(name).write_bytes((CASES / name).read_bytes())

    def read():
        if name == "points.ply":
            return taichi_svo.info(name)
        return taichi_svo.convert(name, "m.tri").with_suffix(".tridata").read_bytes()

    fuzz(name, read, trials=15 if name == "cube.fbx" else 100)  # which starts a process each time
