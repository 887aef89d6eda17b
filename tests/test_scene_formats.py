"""FBX, Collada, 3MF, archives, and the materials of OBJ, STL and PLY."""

import gzip
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from support.commands import invoke
from support.fuzzing import fuzz
from support.gltf import BLUE, CASES, GREEN, RED, colors_of, png, shape_of
from support.models import random_grid, voxel_set

import taichi_svo

pytestmark = pytest.mark.filterwarnings("error::taichi_svo.SvoWarning")

TWO = png([[GREEN, BLUE]])
SQUARE_OBJ = """mtllib m.mtl
v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0
vt 0 0\nvt 1 0\nvt 1 1\nvt 0 1
usemtl a\nf 1/1 2/2 3/3 4/4
"""


def _zip(name, files):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in files.items():
            archive.writestr(zipfile.ZipInfo(member), content, zipfile.ZIP_DEFLATED)
    return name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("cube.fbx", [22, 8, 0, 0, 10, 1, 3]),  # a box of 1 x 2 x 3, turned about z and moved
        ("scene.dae", [6 + 3, -3, 0, 0, 2, 4, 5]),  # an L of area 3: stretched, and on a bone
    ],
)
def test_transforms_and_colors(name, shape, encoding):
    Path(name).write_bytes((CASES / name).read_text().encode(encoding))
    Path("two.png").write_bytes(TWO)
    assert shape_of(name) == pytest.approx(shape, abs=1e-9)
    assert colors_of(name) == {RED, BLUE}


_TRIANGLE_XML = """<mesh><vertices>
<vertex x="0" y="0" z="0"/><vertex x="1" y="0" z="0"/><vertex x="0" y="1" z="0"/></vertices>
<triangles><triangle v1="0" v2="1" v3="2" {}/></triangles></mesh>"""
ROOT_MODEL = f"""<model xmlns="http://schemas.microsoft.com/3dmanufacturing/core/2015/02"
xmlns:m="http://schemas.microsoft.com/3dmanufacturing/material/2015/02"
xmlns:p="http://schemas.microsoft.com/3dmanufacturing/production/2015/06" requiredextensions="p m">
<resources>
<basematerials id="1"><base displaycolor="#000000"/><base displaycolor="#FF0000FF"/></basematerials>
<m:texture2d id="2" path="/3D/Textures/Two.png" tilestyleu="mirror"/>
<m:texture2dgroup id="3" texid="2"><m:tex2coord u="1.25" v="0"/></m:texture2dgroup>
<object id="4" pid="1" pindex="1">{_TRIANGLE_XML.format("")}</object>
<object id="5">{_TRIANGLE_XML.format('pid="3" p1="0"')}</object>
<object id="6"><components>
<component objectid="5" transform="1 0 0 0 1 0 0 0 1 0 0 2"/>
<component objectid="4" p:path="/3D/other.model" transform="1 0 0 0 1 0 0 0 1 0 0 4"/>
</components></object>
</resources>
<build><item objectid="4"/>
<item objectid="6" transform="0 2 0 -1 0 0 0 0 1 0 0 0"/></build></model>"""
OTHER_MODEL = f"""<model><resources>
<colorgroup id="1"><color color="#00FF00"/></colorgroup>
<object id="4">{_TRIANGLE_XML.format('pid="1" p1="0"')}</object></resources></model>"""


def _three_mf(root):
    relations = '<Relationships><Relationship Target="/3D/root.model"/></Relationships>'
    files = {"3D/other.model": OTHER_MODEL, "3D/root.model": root, "3D/Textures/two.png": TWO}
    return _zip("m.3mf", {"_rels/.rels": relations} | files)


def test_3mf_components_and_properties():
    assert shape_of(_three_mf(ROOT_MODEL)) == [2.5, -1, 0, 0, 1, 2, 4]
    assert colors_of("m.3mf") == {RED, GREEN, BLUE}
    with pytest.raises(taichi_svo.InputError, match=r"requires the extension \S*slice"):
        taichi_svo.info(_three_mf(ROOT_MODEL.replace("/production/", "/slice/")))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.timeout(120)
def test_fuzzing_the_xml_in_a_3mf():
    Path("root").write_text(ROOT_MODEL)
    fuzz("root", lambda: colors_of(_three_mf(Path("root").read_bytes())), trials=300)


def _square(statements):
    Path("m.obj").write_text(SQUARE_OBJ)
    Path("m.mtl").write_text(f"newmtl a\nKd 1 0 0\n{statements}\n")
    Path("two.png").write_bytes(TWO)
    return "m.obj"


@pytest.mark.parametrize(
    ("options", "row"),
    [
        ("", "GGGGBBBB"),
        ("-s 2 1 1", "GGBBGGBB"),
        ("-o 0.25", "GGBBBBGG"),
        ("-clamp on -s 2 2 -bm 1", "GGBBBBBB"),
        ("-s 2 -o -1 0 0 -clamp on", "GGGGGGBB"),
    ],
)
def test_mtl_texture_options(options, row):
    tree = taichi_svo.build(_square(f"map_Kd {options} two.png"), 8)
    x, y, _ = tree.coords().T
    is_plain = np.abs(x - y) > 1  # on the diagonal, a voxel's centre may lie beside its triangle
    expected = [{"G": GREEN, "B": BLUE}[row[column]] for column in x[is_plain]]
    assert np.array_equal(tree.colors()[is_plain] * 255, expected)


@pytest.mark.parametrize("mask", [[[0, 255]], [[(255, 255, 255, 0), (0, 0, 0, 255)]]])
def test_an_opacity_map_is_a_cutout(mask):
    Path("mask.png").write_bytes(png(mask))
    tree = taichi_svo.build(_square("map_d mask.png"), 8, cutouts=True)
    # One voxel meets the other triangle in the square's very centre.
    assert voxel_set(tree) - {(3, 4, 4)} == {(x, y, 4) for x in range(4, 8) for y in range(8)}
    assert (tree.colors() * 255 == RED).all()


def _png_of_size(width, height):
    header = b"IHDR" + struct.pack(">II", width, height) + TWO[24:29]
    return TWO[:12] + header + struct.pack(">I", zlib.crc32(header)) + TWO[33:]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "is missing"),
        (b"words", "is in no image format"),
        (TWO[:45], "is damaged"),
        (_png_of_size(20_000, 20_000), "at most 16384 x 16384"),
        (_png_of_size(90_000, 90_000), "at most 16384 x 16384"),
    ],
)
def test_a_bad_texture_gets_its_cause(content, cause):
    if content:
        Path("bad.png").write_bytes(content)
    with pytest.warns(taichi_svo.SvoWarning, match=f"bad.png .*{cause}"):
        assert colors_of(_square("map_Kd bad.png")) == {RED}


@pytest.mark.parametrize(
    ("header", "attribute", "color"),
    [
        (b"", 0x8000 | 31, BLUE),
        (b"", 0x8000 | (31 << 10), RED),
        (b"COLOR=\0\xff\0\xff", 31 << 10, BLUE),
        (b"COLOR=\0\xff\0\xff", 0x8000 | 31, GREEN),
        (b"COLOR=\0\xff\0\xff", 0, GREEN),
        (b"", 0x2020, None),
    ],
)
def test_stl_facet_colors(header, attribute, color):
    facet = struct.pack("<12fH", *[0] * 6, 1, 0, 0, 0, 1, 0, attribute)
    Path("m.stl").write_bytes(header.ljust(80) + struct.pack("<I", 1) + facet)
    assert colors_of("m.stl") == {color} if color else not taichi_svo.info("m.stl")["payload"]


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_integer_colors_of_any_width(dtype):
    tree = taichi_svo.from_coords([(0, 0, 0)], colors=np.array([(255, 51, 0)], dtype))
    assert np.allclose(tree.colors(), [(1, 0.2, 0)])


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("float", "1.2 0.2 0"),
        ("double", "255 51.0001 0"),
        ("ushort", "255 51 0"),
        ("ushort", "65535 13107 0"),
    ],
)
def test_the_scale_of_ply_colors(kind, values):
    text = (CASES / "ply_float255.ply").read_text().replace("200 100 50", values)
    for name in ("red", "green", "blue"):
        text = text.replace(f"float {name}", f"{kind} {name}")
    Path("m.ply").write_text(text)
    assert colors_of("m.ply") == {(255, 51, 0)}


def test_a_zip_with_materials_and_litter():
    files = {"a/m.obj": SQUARE_OBJ, "a/m.mtl": "newmtl a\nmap_Kd ../t/two.png", "t/two.png": TWO}
    assert colors_of(_zip("m.zip", files | {"__MACOSX/a/._m.obj": "?", "../out": "!"})) == {
        GREEN,
        BLUE,
    }
    assert [path.name for path in Path().iterdir()] == ["m.zip"] and not Path("../out").exists()


def test_a_gzip_finds_its_companions_beside_it():
    Path("m.obj.gz").write_bytes(gzip.compress(Path(_square("map_Kd two.png")).read_bytes()))
    Path("m.obj").unlink()
    invoke("build", "m.obj.gz", "-s", 8)
    assert colors_of("m.octree") == {GREEN, BLUE}
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("suffix", [".octree", ".svdag", ".binvox", ".npy"])
def test_voxel_files_in_archives(suffix):
    grid = random_grid(0, 8, 0.3)
    taichi_svo.from_dense(grid).save(f"t{suffix}")
    _zip("all.zip", {path.name: path.read_bytes() for path in Path().glob("t.*")})
    for path in list(Path().glob("t.*")):
        if path.suffix != ".octreedata":
            Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
            path.unlink()
    for name in ("all.zip", f"t{suffix}.gz"):
        assert voxel_set(taichi_svo.load(name)) == voxel_set(grid)
        invoke("export", name, "out.npy")
        assert np.array_equal(np.load("out.npy"), grid)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"a.obj": "v", "b.stl": "s"}, r"m.zip: holds 2 models \(a.obj, b.stl\)"),
        ({"read me": "!"}, "m.zip: holds no known model"),
        ({"in/a.obj": "g empty"}, "^m.zip/in/a.obj: has no faces"),
    ],
)
def test_errors_name_the_archive(files, cause):
    with pytest.raises(taichi_svo.InputError, match=cause):
        taichi_svo.build(_zip("m.zip", files), 2, "t.octree")
    assert [path.name for path in Path().iterdir()] == ["m.zip"]


@pytest.mark.parametrize("name", ["m.zip", "m.obj.gz"])
def test_an_archive_that_unpacks_too_far(monkeypatch, name):
    monkeypatch.setattr("taichi_svo.formats.archives._ALWAYS_ALLOWED", 1 << 20)
    _zip("m.zip", {"m.obj": bytes(3 << 20)})
    Path("m.obj.gz").write_bytes(gzip.compress(bytes(3 << 20)))
    with pytest.raises(taichi_svo.InputError, match=r"unpacks to over 1\.0 MB"):
        taichi_svo.info(name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.timeout(120)
def test_fuzzing_a_zip():
    _zip("m.zip", {"m.obj": SQUARE_OBJ, "m.mtl": "newmtl a\nKd 1 0 0"})
    fuzz("m.zip", lambda: taichi_svo.info("m.zip"), trials=300)


@pytest.mark.timeout(20)
def test_a_huge_concave_face_is_refused():
    angles = np.linspace(0, 2 * np.pi, 200_000, endpoint=False)
    radii = 1 + np.arange(len(angles)) % 2
    lines = [
        f"v {x} {y} 0" for x, y in zip(radii * np.cos(angles), radii * np.sin(angles), strict=True)
    ]
    Path("m.obj").write_text("\n".join([*lines, "f " + " ".join(map(str, range(1, 200_001)))]))
    with pytest.raises(taichi_svo.InputError, match="a concave face has 200,000 corners"):
        taichi_svo.info("m.obj")


def test_control_characters_never_reach_the_terminal():
    name = "\x1b[2J\nm.obj"
    Path(name).write_text("mtllib \x1b]0;title\x07\x9b\n" + SQUARE_OBJ.partition("\n")[2])
    result = invoke("build", name, "-s", 2)
    assert r"\x1b]0;title\x07\x9b is missing" in result.stderr and r"\x1b[2J" in result.stdout
    shown = result.stdout + result.stderr + invoke("info", name + "x", "-v").stderr
    assert shown.replace("\n", "").isprintable()
