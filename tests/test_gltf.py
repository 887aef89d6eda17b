"""glTF against arithmetic from its specification."""

import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
from support.commands import TAICHI_SVO, peak_megabytes
from support.fuzzing import fuzz
from support.gltf import (
    BLUE,
    CASES,
    GREEN,
    RED,
    TRIANGLE,
    YELLOW,
    Gltf,
    colors_of,
    shape_of,
    srgb_byte,
)
from support.samples import sample

import taichi_svo
from taichi_svo.formats.meshes.gltf import meshopt
from taichi_svo.formats.meshes.gltf.document import Entry

pytestmark = pytest.mark.filterwarnings("error::taichi_svo.SvoWarning")

QUARTERS = [[RED, GREEN], [BLUE, YELLOW]]  # the top row first
SQUARE = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0)]
EVERY_TYPE = [("i1", 127), ("u1", 255), ("i2", 32767), ("u2", 65535)]


def _sampled_at(uv, sampler=None, **transform):
    gltf = Gltf()
    material = gltf.textured(
        QUARTERS, sampler, {"extensions": {"KHR_texture_transform": transform}}
    )
    mesh = gltf.mesh(attributes={"TEXCOORD_0": gltf.accessor([uv] * 3)}, material=material)
    return gltf.save(mesh=mesh)


@pytest.mark.parametrize(
    ("uv", "sampler", "color"),
    [
        ((0.25, 0.25), {}, RED),
        ((1.25, -0.25), {}, BLUE),
        ((1.25, -0.25), {"wrapS": 33071}, YELLOW),
        ((1.25, -0.25), {"wrapS": 33071, "wrapT": 33071}, GREEN),
        ((1.75, -0.75), {"wrapS": 33648, "wrapT": 33648}, BLUE),
        ((2.75, 1.75), {"wrapS": 33648, "wrapT": 33648}, GREEN),
    ],
)
def test_wrap_modes(backend, uv, sampler, color):
    assert colors_of(_sampled_at(uv, sampler), arch=backend) == {color}


def test_a_texture_transform_scales_then_turns_then_moves():
    """(0.1, 0.1) becomes (0.6, 0.1), then (0.1, -0.6), then (0.6, 0.2)."""
    model = _sampled_at((0.1, 0.1), scale=[6, 1], rotation=math.pi / 2, offset=[0.5, 0.8])
    assert colors_of(model) == {GREEN}


def test_factor_vertex_colour_and_texture_multiply_as_light(backend):
    gltf = Gltf()
    material = gltf.textured([[(188, 188, 10)]], factor=(0.5, 1, 0.5, 1))
    attributes = {"TEXCOORD_0": gltf.accessor([(0, 0)] * 3)}
    attributes["COLOR_0"] = gltf.accessor([(51, 51, 255, 255)] * 3, "u1", normalized=True)
    model = gltf.save(mesh=gltf.mesh(attributes=attributes, material=material))
    light = ((188 / 255 + 0.055) / 1.055) ** 2.4
    expected = srgb_byte(0.1 * light), srgb_byte(0.2 * light), 5
    assert colors_of(model, arch=backend) == colors_of(taichi_svo.convert(model)) == {expected}


def test_vertex_colours_blend_as_light():
    gltf = Gltf()
    colors = gltf.accessor([(x, x, x) for x, _, _ in SQUARE])
    model = gltf.save(mesh=gltf.mesh(SQUARE, {"COLOR_0": colors}, mode=5))
    tree = taichi_svo.build(model, 4)
    bottom_row = np.rint(255 * tree.colors()[tree.coords()[:, 1] == 0, 0])
    assert bottom_row.tolist() == [srgb_byte(x / 8) for x in (1, 3, 5, 7)]


@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize(("dtype", "most"), EVERY_TYPE)
def test_quantized_and_interleaved_positions(dtype, most, normalized):
    gltf = Gltf()
    rows = np.full((3, 8), 99, dtype)
    rows[:, 4:7] = np.array(TRIANGLE) * most
    accessor = gltf.accessor(
        rows[:, :3], dtype, normalized=normalized, byteOffset=4 * rows.itemsize
    )
    gltf.fields["accessors"][0]["bufferView"] = gltf.view(rows.tobytes(), byteStride=rows[0].nbytes)
    mesh = gltf.add("meshes", primitives=[{"attributes": {"POSITION": accessor}}])
    side = 1 if normalized else most
    assert shape_of(gltf.save(mesh=mesh)) == [side**2 / 2, 0, 0, 0, side, side, 0]


@pytest.mark.parametrize(("mode", "indices"), [(5, [0, 1, 2, 3]), (6, [0, 1, 3, 2])])
@pytest.mark.parametrize("scale", [1, -1])
def test_strips_fans_and_mirrors_keep_their_side(mode, indices, scale):
    gltf = Gltf()
    mesh = gltf.mesh(SQUARE, mode=mode, indices=gltf.accessor(indices, "u1"))
    tree = taichi_svo.build(gltf.save(mesh=mesh, scale=[scale, 1, 1]), 4, payload=True)
    assert tree.voxel_count == 16 and (tree.normals() == (0, 0, 1)).all()


def test_stored_normals_turn_with_the_inverse_transpose():
    gltf = Gltf()
    mesh = gltf.mesh(attributes={"NORMAL": gltf.accessor([(0.6, 0, 0.8)] * 3)})
    tree = taichi_svo.build(gltf.save(mesh=mesh, scale=[-9, 9, 16]), 4, payload=True)
    assert np.allclose(tree.normals(), (-0.8, 0, 0.6))


def test_the_default_scene_and_every_visible_node_in_it():
    gltf = Gltf()
    mesh, hidden = gltf.mesh(), {"KHR_node_visibility": {"visible": False}}
    gltf.add("nodes", mesh=mesh, scale=[50, 50, 50])
    gltf.add("nodes", mesh=mesh, camera=0, translation=[1, 0, 0])
    gltf.add("nodes", mesh=mesh, extensions=hidden, translation=[9, 9, 9])
    quarter_turn = [0, 0, 0.5**0.5, 0.5**0.5]
    gltf.add("nodes", mesh=mesh, children=[1, 2], rotation=quarter_turn, scale=[2, 2, 2])
    gltf.fields |= {"scenes": [{"nodes": [0]}, {"nodes": [3]}], "scene": 1}
    assert shape_of(gltf.save()) == pytest.approx([4, -2, 0, 0, 0, 4, 0])


@pytest.mark.parametrize(("node", "side"), [({}, 2), ({"weights": [1.5]}, 4)])
def test_morph_targets_take_the_weights_of_the_node_or_else_the_mesh(node, side):
    gltf = Gltf()
    mesh = gltf.mesh(targets=[{"POSITION": gltf.accessor(2 * np.array(TRIANGLE))}])
    gltf.fields["meshes"][0]["weights"] = [0.5]
    assert shape_of(gltf.save(mesh=mesh, **node))[0] == side**2 / 2


def test_a_skin_blends_its_joints():
    gltf = Gltf()
    attributes = {"JOINTS_0": gltf.accessor([(0, 1, 0, 0)] * 3, "u1")}
    attributes["WEIGHTS_0"] = gltf.accessor([(51, 204, 0, 0)] * 3, "u1", normalized=True)
    joints = [gltf.add("nodes", translation=t) for t in ([10, 0, 0], [0, 0, 5])]
    mesh, skin = gltf.mesh(attributes=attributes), gltf.add("skins", joints=joints)
    model = gltf.save(mesh=mesh, skin=skin, translation=[0, 77, 0])
    assert shape_of(model) == pytest.approx([0.5, 2, 0, 4, 3, 1, 4])


def test_many_instances_are_streamed_in_small_batches(small_chunks):
    gltf = Gltf()
    places = np.indices((8, 8, 8)).reshape(3, -1).T * 2 + 0.25
    listed = {"TRANSLATION": gltf.accessor(places), "SCALE": gltf.accessor([(0.5,) * 3] * 512)}
    model = gltf.save(
        mesh=gltf.mesh(), extensions={"EXT_mesh_gpu_instancing": {"attributes": listed}}
    )
    small_chunks()
    tree = taichi_svo.build(model, 16, bounds=(0, 0, 0, 16, 16, 16), payload=True)
    assert sorted(tree.coords().tolist()) == places.astype(int).tolist()


def test_a_cutout_shows_what_lies_behind_it(backend):
    """Both squares fill the same voxels. The first is red, and clear in its right half."""
    gltf = Gltf()
    uvs = {"TEXCOORD_0": gltf.accessor([point[:2] for point in SQUARE])}
    front = gltf.textured(
        [[(*RED, 200), (*RED, 199)]], factor=(1, 1, 1, 0.5), alphaMode="MASK", alphaCutoff=100 / 255
    )
    back = gltf.textured([[(*BLUE, 0)]])
    for material in (front, back):
        gltf.add("nodes", mesh=gltf.mesh(SQUARE, uvs, mode=5, material=material))
    tree = taichi_svo.build(gltf.save(), 8, cutouts=True, arch=backend)
    assert tree.voxel_count == 64
    assert np.array_equal(tree.colors() * 255, np.where(tree.coords()[:, :1] < 4, RED, BLUE))


def test_draco_keeps_uvs():
    import DracoPy

    uvs = np.full((3, 2), 0.75)
    packed = DracoPy.encode(np.array(TRIANGLE, float), np.array([(0, 1, 2)]), tex_coord=uvs)
    ids = {
        entry["num_components"]: entry["unique_id"] for entry in DracoPy.decode(packed).attributes
    }
    gltf = Gltf()
    draco = {
        "bufferView": gltf.view(packed),
        "attributes": {"POSITION": ids[3], "TEXCOORD_0": ids[2]},
    }
    attributes = {"TEXCOORD_0": gltf.add("accessors", componentType=5126, count=3, type="VEC2")}
    extensions = {"KHR_draco_mesh_compression": draco}
    mesh = gltf.mesh(attributes=attributes, material=gltf.textured(QUARTERS), extensions=extensions)
    assert colors_of(gltf.save(mesh=mesh)) == {YELLOW}

    def read():
        gltf.fields["bufferViews"][0]["byteLength"] = Path("packed.bin").stat().st_size
        return taichi_svo.info(gltf.save())

    Path("packed.bin").write_bytes(packed)
    gltf.fields["buffers"][0]["uri"] = "packed.bin"
    fuzz("packed.bin", read, trials=15)


def _meshopt_streams():
    """Encoded and decoded by meshoptimizer, from data made for this test."""
    for file in ("meshopt.npz", "meshopt_v1.npz"):
        with np.load(CASES / file) as arrays:
            for name, fields in json.loads(str(arrays["fields"])).items():
                yield fields, arrays[f"{name} packed"].tobytes(), arrays[name]


def test_meshopt_against_its_reference_decoder():
    for fields, packed, expected in _meshopt_streams():
        found = meshopt.decoded(Entry(Path(), "view", fields), packed).view(expected.dtype)
        is_rounded = fields.get("filter") in ("OCTAHEDRAL", "QUATERNION", "COLOR")
        assert np.abs(found.astype(float) - expected.reshape(-1)).max() <= is_rounded, fields


@pytest.mark.timeout(120)
def test_fuzzing_meshopt():
    for fields, packed, _ in _meshopt_streams():
        Path("packed").write_bytes(packed)
        entry = Entry(Path(), "view", fields)
        fuzz(
            "packed", lambda e=entry: meshopt.decoded(e, Path("packed").read_bytes()).tobytes(), 30
        )


def _with_a_huge_accessor(gltf):
    attributes = {"COLOR_0": gltf.add("accessors", componentType=5126, count=10**8, type="VEC3")}
    gltf.add("nodes", mesh=gltf.mesh(attributes=attributes))


def _with_a_count_beyond_its_view(gltf):
    gltf.add("nodes", mesh=gltf.mesh())
    gltf.fields["accessors"][0]["count"] = 10**9


def _doubling(gltf):
    gltf.add("nodes", mesh=gltf.mesh())
    for child in range(60):
        gltf.add("nodes", children=[child, child])


def _deep(gltf):
    gltf.add("nodes", mesh=gltf.mesh())
    for child in range(1500):
        gltf.add("nodes", children=[child])


def _circular(gltf):
    gltf.add("scenes", nodes=[gltf.add("nodes", mesh=gltf.mesh(), children=[0])])


def _with_an_unknown_extension(gltf):
    gltf.fields["extensionsRequired"] = ["KHR_materials_unlit", "VENDOR_holograms"]


def _of_version_one(gltf):
    gltf.fields["asset"]["version"] = "1.0"


@pytest.mark.parametrize(
    ("fill", "cause"),
    [
        (_with_a_huge_accessor, r"accessors\[0\] would bring the model to 1.1 GB"),
        (_with_a_count_beyond_its_view, "declares 1,000,000,000 elements"),
        (_doubling, "over 1,000,000 nodes"),
        (_deep, "over 1,000 deep"),
        (_circular, "inside itself"),
        (_with_an_unknown_extension, "requires the extension VENDOR_holograms"),
        (_of_version_one, "is glTF 1.0"),
    ],
)
@pytest.mark.timeout(20)
def test_refusals(fill, cause):
    gltf = Gltf()
    fill(gltf)
    with pytest.raises(taichi_svo.InputError, match=cause):
        taichi_svo.build(gltf.save(), 2)


def test_a_real_model_has_its_published_area():
    assert shape_of(sample("formats/Duck.glb"))[0] == pytest.approx(7.0235, rel=1e-4)


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's count of resident memory")
@pytest.mark.slow
def test_a_large_texture_takes_four_bytes_a_texel():
    from PIL import Image

    model = _sampled_at((0, 0))
    command = [*TAICHI_SVO, "build", model, "-s", 8, "--arch", "cpu"]
    usual = min(peak_megabytes(*command) for _ in range(2))  # the first may compile
    Image.new("RGB", (8192, 8192), BLUE).save("large.png", compress_level=1)
    gltf = json.loads(Path(model).read_text())
    gltf["images"][0]["uri"] = "large.png"
    Path(model).write_text(json.dumps(gltf))
    assert peak_megabytes(*command) < usual + 1.25 * 256
    assert (taichi_svo.load("m.octree").colors() * 255 == BLUE).all()
