"""What common programs write, and mean by it."""

import json
import logging
import shutil
import struct
import zipfile
from pathlib import Path

import laspy
import numpy as np
import pytest
import trimesh
from support.fuzzing import fuzz
from support.gltf import BLUE, CASES, GREEN, RED, YELLOW, Gltf, colors_of, png, srgb_byte

import taichi_svo

CENTRES = {"voxel_size": 1, "rule": "center"}
SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 0, 0), (1, 1, 0), (0, 1, 0)]


@pytest.fixture
def notices(caplog):
    caplog.set_level(logging.INFO, "taichi_svo")
    return lambda: [text for text in caplog.messages if "Compiling" not in text]


def _edited(name, *edits, **members):
    """Write a copy of a case, with some text replaced. Of a 3MF that is done in each member."""

    def changed(data):
        for old, new in edits:
            data = data.replace(old.encode(), new.encode())
        return data

    if not name.endswith(".3mf"):
        Path(name).write_bytes(changed((CASES / name).read_bytes()))
        return name
    with zipfile.ZipFile(CASES / name) as source, zipfile.ZipFile(name, "w") as copy:
        for member in source.namelist():
            copy.writestr(member, members.get(Path(member).stem) or changed(source.read(member)))
    return name


@pytest.mark.parametrize(
    ("name", "options", "voxels", "notice"),
    [
        ("orca_modifier.3mf", CENTRES, 1000, "modifiers: 1"),
        ("prusa_negative.3mf", CENTRES, 840, None),
        ("slices.3mf", CENTRES, 1000, "optional extensions: 12"),
        ("hidden.fbx", CENTRES, 1000, "hidden meshes: 1"),
        ("lods.fbx", CENTRES, 1000, "levels of detail: 1"),
        ("alpha_blend.gltf", {"grid_size": 8, "cutouts": True}, 32, None),
        ("points_only.gltf", {"grid_size": 8}, 8, None),
        ("points.obj", {"grid_size": 16}, 3, "3 vertices are read as points"),
        ("points.xyz", {"grid_size": 16}, 3, None),
        ("wrapped.off", {"grid_size": 16}, 256, None),
        ("withheld.las", {"grid_size": 64}, 8, "withheld points: 1"),
    ],
)
def test_voxels_and_notices(name, options, voxels, notice, notices):
    tree = taichi_svo.build(CASES / name, **options)
    assert tree.voxel_count == voxels and (name != "withheld.las" or tree.voxel_size == 0.15625)
    assert [notice in text for text in notices()] == [True] * bool(notice)


@pytest.mark.parametrize(
    ("name", "colors"),
    [
        ("layers.3mf", {YELLOW, BLUE}),
        ("emissive_only.gltf", {(255, 128, 0)}),
        ("alpha_blend.gltf", {GREEN}),
        ("splat.ply", {RED}),
        ("polypaint.obj", {RED}),
        ("points_only.gltf", {RED}),
        ("points.obj", {RED, GREEN, BLUE}),
    ],
)
def test_colours(name, colors, at_either_size):
    assert colors_of(CASES / name, 16, cutouts=True) == colors


@pytest.mark.parametrize(
    ("name", "old", "new", "voxels"),
    [
        ("orca_modifier.3mf", "modifier_part", "support_blocker", 1000),
        ("orca_modifier.3mf", "modifier_part", "support_enforcer", 1000),
        ("orca_modifier.3mf", "modifier_part", "normal_part", 2000),
        ("prusa_negative.3mf", "NegativeVolume", "ParameterModifier", 1000),
        (
            "prusa_negative.3mf",
            'key="volume_type" value="NegativeVolume"',
            'key="modifier" value="1"',
            1000,
        ),
        ("lods.fbx", '"LodGroup"', '"Null"', 2000),
    ],
)
def test_other_roles(name, old, new, voxels):
    assert taichi_svo.build(_edited(name, (old, new)), **CENTRES).voxel_count == voxels


def test_a_negative_part_cuts_only_its_own_object():
    item = '<item objectid="3" printable="1"/>'
    second = '<item objectid="3" transform="-1 0 0 0 1 0 0 0 1 10 0 0"/>'
    name = _edited("orca_modifier.3mf", ("modifier_part", "negative_part"), (item, item + second))
    assert taichi_svo.build(name, **CENTRES).voxel_count == 1000
    name = _edited("orca_modifier.3mf", ("modifier_part", "negative_part"))
    assert taichi_svo.info(name)["bounds"] == [0, 0, 0, 5, 10, 10]


def test_volumes_are_parts_with_the_slicers_names():
    names = [
        (
            f'subtype="{kind}_part"/>',
            f'subtype="normal_part"><metadata key="name" value="{kind}"/></part>',
        )
        for kind in ("normal", "modifier")
    ]
    tree = taichi_svo.build(_edited("orca_modifier.3mf", *names), labels="part", **CENTRES)
    assert tree.label_names == ("normal", "modifier")


def test_layers_blend_in_linear_light():
    half, multiplied = 128 / 255, ('pids="1 3"', 'pids="1 3" blendmethods="multiply"')
    mixed = srgb_byte(half), 0, srgb_byte(1 - half)
    assert colors_of(_edited("layers.3mf", t=png([[(255, 0, 0, 128)]]))) == {mixed}
    assert colors_of(_edited("layers.3mf", multiplied, t=png([[(255, 9, 77)]]))) == {(0, 0, 77)}
    group = '<m:colorgroup id="9">' + '<m:color color="#FF000080"/>' * 4 + "</m:colorgroup>"
    plain = ('pids="1 3"', 'pids="1 9"'), ("<m:multiproperties", group + "<m:multiproperties")
    assert colors_of(_edited("layers.3mf", *plain)) == {mixed}


@pytest.mark.parametrize(
    ("creator", "voxels"),
    [("FBX SDK/FBX Plugins version 2020.2", 0), ("Blender (stable FBX IO) - 4.2.0 - 5.12.3", 1000)],
)
def test_a_hidden_parent_hides_its_children_unless_blender_wrote_it(creator, voxels):
    text = (CASES / "hidden.fbx").read_text().replace('C: "OO",200,0', 'C: "OO",200,201')
    Path("t.fbx").write_text(text.replace("FBXVersion", f'Creator: "{creator}"\nFBXVersion', 1))
    if voxels:
        assert taichi_svo.build("t.fbx", **CENTRES).voxel_count == voxels
    else:
        with pytest.raises(taichi_svo.InputError, match="no faces"):
            taichi_svo.build("t.fbx", **CENTRES)


@pytest.mark.parametrize(("mode", "columns"), [("BLEND", 4), ("MASK", 4), ("OPAQUE", 8)])
def test_vertex_alpha(backend, mode, columns):
    gltf = Gltf()
    colors = gltf.accessor([(0, 1, 0, 1 - x) for x, _, _ in SQUARE])
    material = gltf.add("materials", alphaMode=mode)
    name = gltf.save(mesh=gltf.mesh(SQUARE, {"COLOR_0": colors}, material=material))
    tree = taichi_svo.build(name, 8, cutouts=True, arch=backend)
    assert np.bincount(tree.coords()[:, 0]).tolist() == [8] * columns
    clipped = taichi_svo.build(
        name, 4, bounds=(0.25, 0, 0, 0.75, 0.5, 0), cutouts=True, arch=backend
    )
    assert clipped.to_dense()[[0, 1, 3]].sum(axis=(1, 2)).tolist() == [4, 4, columns - 4]
    field = taichi_svo.distance_field(name, 16, band=5, cutouts=True, arch=backend)
    assert field.sample([0.7, 0.5, 0]) == pytest.approx(0.2 if columns == 4 else 0, abs=0.04)


def test_emission_counts_only_over_black():
    for base, expected in (([0, 0, 0, 1], (0, srgb_byte(0.5), 0)), ([1, 0, 0, 1], RED)):
        gltf = Gltf()
        material = gltf.add(
            "materials", pbrMetallicRoughness={"baseColorFactor": base}, emissiveFactor=[0, 0.5, 0]
        )
        assert colors_of(gltf.save(mesh=gltf.mesh(material=material))) == {expected}
    assert colors_of(trimesh.load(CASES / "emissive_only.gltf")) == {(255, 128, 0)}


def test_the_khronos_name_of_meshopt():
    name = _edited("gltfpack_meshopt.glb", ("EXT_meshopt", "KHR_meshopt"))
    assert taichi_svo.info(name) == taichi_svo.info(CASES / name)


def test_points_beside_triangles_are_left_out(notices):
    gltf = Gltf()
    gltf.add("nodes", mesh=gltf.mesh([(9, 9, 9)], mode=0))
    assert taichi_svo.info(gltf.save(mesh=gltf.mesh()))["bounds"] == [0, 0, 0, 1, 1, 0]
    assert notices() == ["m.gltf: left out primitives of points: 1."]


def test_faint_splats_are_left_out(notices):
    names = ["x", "y", "z", "f_dc_0", "f_dc_1", "f_dc_2", "opacity"]
    header = [
        "ply",
        "format ascii 1.0",
        "element vertex 3",
        *(f"property float {n}" for n in names),
    ]
    rows = "0 0 0 1 0 -1 2", "99 0 0 0 0 0 -6", "1 1 1 1 0 -1 -1"
    Path("t.ply").write_text("\n".join([*header, "end_header", *rows, ""]))
    tree = taichi_svo.build("t.ply", 4)
    assert (tree.voxel_count, tree.side, notices()) == (
        2,
        1,
        ["t.ply: left out nearly transparent splats: 1."],
    )
    assert np.allclose(tree.colors(), 0.5 + 0.282095 * np.array([1, 0, -1]))


@pytest.mark.parametrize("factor", [1, 256, 257])
def test_las_colours_come_back_exactly(factor):
    cloud = laspy.create(point_format=2)
    cloud.x = cloud.y = cloud.z = np.arange(3.0)
    cloud.red = cloud.green = cloud.blue = np.array([1, 200, 255]) * factor
    cloud.write("t.las")
    assert np.allclose(taichi_svo.build("t.las", 4).colors()[:, 0] * 255, [1, 200, 255], atol=1e-4)


POINTS = [(0, 0, 0, 255, 0, 0), (1.5, 0, 0.25, 0, 255, 0), (0, 2, -1, 0, 0, 255)]


def _table(form, header="", separator=" ", decimal="."):
    rows = (form.format(*row).replace(".", decimal).replace(" ", separator) for row in POINTS)
    return header + "\n".join(rows) + "\n"


PLAIN = "{} {} {} {} {} {}"
TABLES = {
    "plain.xyz": _table(PLAIN),
    "tabs.xyz": _table(PLAIN + " ", "# a comment\n\n", "\t"),
    "normals.xyz": _table(PLAIN + " 0 -1 0"),
    "normals_first.xyz": _table("{0} {1} {2} 0 -1 0 {3} {4} {5}"),
    "alpha.xyz": _table(PLAIN + " 255"),
    "leica.pts": _table("{} {} {} -1200 {} {} {}", "3\n"),
    "cloudcompare.csv": _table(PLAIN, "//X,Y,Z,R,G,B\n3\n", ","),
    "title.csv": _table(PLAIN, "Survey of 12.3.2020, site 4\nx,y,z,red,green,blue\n", ", ")
    + ",,,,,\n",
    "spreadsheet.csv": _table(PLAIN, "sep=;\nX (m);Y (m);Z (m);R;G;B\n", ";", ","),
    "commas.xyz": _table(PLAIN, "", " ", ","),
    "reordered.csv": _table(
        'tree {2} "{0}" {1} {5} {4} {3}', '"Name","Z","X","Y","B","G","R"\n', ","
    ),
}


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
@pytest.mark.parametrize("name", TABLES)
def test_points_in_text(name, encoding, end):
    Path(name).write_bytes(TABLES[name].replace("\n", end).encode(encoding))
    assert taichi_svo.info(name)["bounds"] == [0, 0, -1, 1.5, 2, 0.25]
    assert colors_of(name) == {RED, GREEN, BLUE}


def test_long_text_is_streamed_and_normals_are_no_colours(small_chunks):
    small_chunks()
    points = np.random.default_rng(0).normal(size=(3000, 3))
    np.savetxt("t.xyz", np.hstack([points, points / np.linalg.norm(points, axis=1, keepdims=True)]))
    tree = taichi_svo.build("t.xyz", 32)
    assert not tree.has_payload and np.array_equal(
        tree.coords(), taichi_svo.from_points(points, 32).coords()
    )


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("t.xyz", "0 0 0\n1 1 1\n2 2\n", "'2 2' lacks a number"),
        ("t.xyz", "2\nwater\nO 0 0 0\nH 0 1 0\n", "no line of three numbers"),
        ("t.csv", "name,age\nAda,3\n", "no line of three numbers"),
        ("t.csv", "x,y,z\n0,0,0\n1,,1\n", "lacks a number"),
        ("t.csv", "x,y,z\n0,,0\n1,1,1\n", "lacks a number"),
        ("t.csv", "x,y,z\nn/a,0,0\n1,1,1\n", "lacks a number"),
        ("t.csv", "x,y,z\n#N/A,0,0\n1,1,1\n", "lacks a number"),
        ("t.csv", "x,y,z\n0,0,0\n#DIV/0!,1,1\n", "lacks a number"),
        ("t.xyz", "0 0\n1 1 1\n2 2 2\n", "lacks a number"),
        ("t.pts", "5\n0 0 0\n1 1 1\n", "5 points are announced"),
        ("t.xyz", "0 0 0\n1 nan 1\n", "NaN"),
        ("t.off", "OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0\n1\n", "truncated"),
    ],
)
def test_bad_text_gets_its_cause(name, text, cause):
    Path(name).write_text(text)
    with pytest.raises(taichi_svo.InputError, match=cause):
        taichi_svo.build(name, 4)


def test_a_folder_gives_tables_and_images_only_by_name():
    Path("models").mkdir()
    shutil.copy(CASES / "wrapped.off", "models/a.off")
    shutil.copy(CASES / "points.xyz", "models/a.xyz")
    Path("models/list.csv").write_text("id,split\n")
    Path("models/wood.tif").write_bytes(b"II*")
    for include, expected in ((None, "a.off"), ("*.xyz", "a.xyz")):
        assert [
            r.source.name for r in taichi_svo.build_many("models", grid_size=4, include=include)
        ] == [expected]


def test_every_number_of_an_off_on_its_own_line(at_either_size, small_chunks):
    small_chunks()
    ball = trimesh.creation.icosphere(2)
    words = [
        *map(repr, ball.vertices.ravel().tolist()),
        *map(str, np.insert(ball.faces, 0, 3, axis=1).flat),
    ]
    Path("t.off").write_text(f"OFF\n{len(ball.vertices)} {len(ball.faces)} 0\n" + "\n".join(words))
    assert taichi_svo.info("t.off")["area"] == pytest.approx(ball.area)


def test_polypaint_that_does_not_fit_warns():
    with pytest.warns(taichi_svo.SvoWarning, match="2 colours for 3 vertices"):
        assert not taichi_svo.build(
            _edited("polypaint.obj", ("MRGB ffff0000", "MRGB ")), 4
        ).has_payload


@pytest.mark.parametrize(
    ("flags", "row"),
    [(0, [GREEN, BLUE] * 2), (2, [GREEN, BLUE, BLUE, GREEN]), (16, [GREEN, BLUE, BLUE, BLUE])],
)
def test_a_3ds_texture_is_scaled(flags, row):
    def chunk(tag, *parts):
        return struct.pack("<HI", tag, 6 + sum(map(len, parts))) + b"".join(parts)

    def rows(tag, values, dtype, *more):
        return chunk(tag, struct.pack("<H", len(values)), np.array(values, dtype).tobytes(), *more)

    Path("t.png").write_bytes(png([[GREEN, BLUE]]))
    placing = chunk(0xA354, struct.pack("<f", 2)), chunk(0xA351, struct.pack("<H", flags))
    material = chunk(
        0xAFFF, chunk(0xA000, b"m\0"), chunk(0xA200, chunk(0xA300, b"t.png\0"), *placing)
    )
    faces = rows(
        0x4120,
        [(0, 1, 2, 0), (3, 4, 5, 0)],
        "<u2",
        chunk(0x4130, b"m\0", struct.pack("<3H", 2, 0, 1)),
    )
    mesh = chunk(
        0x4100, rows(0x4110, SQUARE, "<f4"), rows(0x4140, np.array(SQUARE)[:, :2], "<f4"), faces
    )
    Path("t.3ds").write_bytes(chunk(0x4D4D, chunk(0x3D3D, material, chunk(0x4000, b"o\0", mesh))))
    colors = taichi_svo.build("t.3ds", 4).to_dense(channel="color")[:, 0, 2]
    assert list(map(tuple, np.rint(colors * 255))) == row


@pytest.mark.filterwarnings("ignore")
@pytest.mark.timeout(120)
@pytest.mark.parametrize(
    "name",
    [
        "leica.pts",
        "reordered.csv",
        "spreadsheet.csv",
        "wrapped.off",
        "polypaint.obj",
        "splat.ply",
        "points_only.gltf",
        "emissive_only.gltf",
    ],
)
def test_fuzzing(name):
    Path(name).write_bytes(TABLES[name].encode() if name in TABLES else (CASES / name).read_bytes())
    fuzz(name, lambda: (taichi_svo.info(name, verify=True), colors_of(name, 2, payload=True)), 80)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.timeout(120)
@pytest.mark.parametrize(
    ("name", "member"),
    [
        ("layers.3mf", "3D/3dmodel.model"),
        ("prusa_negative.3mf", "3D/3dmodel.model"),
        ("prusa_negative.3mf", "Metadata/Slic3r_PE_model.config"),
        ("orca_modifier.3mf", "Metadata/model_settings.config"),
    ],
)
def test_fuzzing_3mf(name, member):
    def read():
        _edited(name, **{Path(member).stem: Path("member").read_bytes()})
        return json.dumps(taichi_svo.info(name, verify=True))

    Path("member").write_bytes(zipfile.ZipFile(CASES / name).read(member))
    fuzz("member", read)
