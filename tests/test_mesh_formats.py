"""Reading meshes, however they were saved."""

import codecs
import struct
from pathlib import Path

import numpy as np
import pytest
import trimesh
from support import mesh_files
from support.mesh_files import CORNERS, FACES, FILES, TEXTS, VERTICES
from support.models import blob, contents, voxel_set
from support.samples import sample

import taichi_svo

pytestmark = pytest.mark.usefixtures("at_either_size")

RESAVED = {
    "utf-8 mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n  ")).encode(),
    "upper case": lambda text: text.upper().encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}


def corners_of(path):
    """World coordinates, by way of a .tri."""
    taichi_svo.convert(path, "out.tri", geometry_only=True)
    low = [float(word) for word in Path("out.tri").read_text().split("bbox")[1].split()[:3]]
    return np.fromfile("out.tridata", "<f4").reshape(-1, 3, 3) + low


def _oriented(triangles):
    """Each triangle from its least corner on, so that only its winding matters."""
    rows = (np.round(triangles, 5) + 0.0).tolist()
    return sorted(min(t[i:] + t[:i] for i in range(3)) for t in rows)


@pytest.mark.parametrize("name", FILES)
def test_each_format(name):
    Path(name).write_bytes(FILES[name])
    assert _oriented(corners_of(name)) == _oriented(CORNERS)


@pytest.mark.parametrize("variant", RESAVED)
def test_resaved_meshes(variant):
    for name, text in TEXTS.items():
        path = Path(f"módel {name.upper()}")
        path.write_bytes(RESAVED[variant](text))
        assert np.array_equal(corners_of(path), CORNERS), name


@pytest.mark.parametrize("variant", RESAVED)
def test_resaved_headers(variant):
    taichi_svo.convert((VERTICES, FACES), "módel a.tri")
    expected = voxel_set(taichi_svo.build("módel a.tri", 16, "módel a.octree"))
    for name in ("módel a.tri", "módel a.octree"):
        Path(name).write_bytes(RESAVED[variant](Path(name).read_text()))
        assert voxel_set(taichi_svo.build(name, 16)) == expected


@pytest.mark.parametrize(
    ("name", "triangles", "area"),
    [
        ("fels.3ds", 768, 60.167),
        ("cubes_with_alpha.3DS", 60, 3.3e6),
        ("octahedron.sm", 8, 28),
        ("octahedron.ray", 8, 28),
        ("box_UTF16BE.obj", 12, 6),
        ("concave_polygon.obj", None, 0.2455),
        ("cube_with_vertexcolors.obj", 12, 6),
        ("negative_indices.obj", 12, 24),
        ("testmixed.obj", 12, 6),
        ("cube_binary_header_with_RN_newline.ply", 12, 6),
        ("cube_binary_starts_with_nl.ply", 12, 6),
        ("float-color.ply", 1, 10_000),
        ("comments.off", 12, 32),
        ("3DSMaxExport.STL", 2000, 1734.4),
        ("triangle_with_two_solids.stl", 2, 2.5),
        ("multibody.stl", 32, 0.36724),
        ("Duck.glb", 4212, 7.0235),
        ("nested.glb", 36, 8.6772),
    ],
)
@pytest.mark.filterwarnings("ignore::taichi_svo.SvoWarning")
def test_files_of_real_exporters(name, triangles, area):
    path = sample("formats") / name
    corners = corners_of(path)
    assert len(corners) == (triangles or len(corners))
    assert trimesh.triangles.area(corners).sum() == pytest.approx(area, rel=2e-4)
    assert taichi_svo.info(path)["area"] == pytest.approx(area, rel=2e-4)
    assert taichi_svo.build(path, 16, payload=True).voxel_count > 0


def test_an_obj_without_faces_is_a_point_cloud():
    path = sample("formats/point_cloud.obj")
    rows = [line.split()[1:4] for line in path.read_text().splitlines() if line.startswith("v ")]
    expected = taichi_svo.from_points(np.array(rows, float), 16)
    assert np.array_equal(taichi_svo.build(path, 16).coords(), expected.coords())


@pytest.mark.parametrize(
    ("outline", "area"),
    [
        ([(2, 0), (1, 1), (0, 0), (1, 3)], 2),
        ([(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)], 7),
    ],
)
def test_concave_faces_from_any_corner(outline, area):
    for turn in range(len(outline)):
        points = "".join(f"v {x} {y} 0\n" for x, y in outline[turn:] + outline[:turn])
        Path("a.obj").write_text(points + "f " + " ".join(str(i + 1) for i in range(len(outline))))
        assert taichi_svo.info("a.obj")["area"] == pytest.approx(area)


def test_a_binary_ply_of_mixed_polygons_with_face_colours():
    colors = "".join(f"property uchar {name}\n" for name in ("red", "green", "blue"))
    faces = f"element face 2\nproperty list uchar int vertex_indices\n{colors}"
    Path("a.ply").write_bytes(
        mesh_files.ply_header("binary_little_endian", faces).encode()
        + np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)], "<f4").tobytes()
        + struct.pack("<B3i3B", 3, 0, 1, 2, 255, 0, 0)
        + struct.pack("<B4i3B", 4, 0, 1, 2, 3, 0, 0, 255)
    )
    taichi_svo.convert("a.ply")
    rows = np.fromfile("a.tridata", "<f4").reshape(3, 21)
    assert rows[:, 12:15].tolist() == [[1, 0, 0], [0, 0, 1], [0, 0, 1]]


@pytest.mark.parametrize("suffix", [".glb", ".gltf"])
def test_scenes_are_flattened(suffix):
    scene, mesh = trimesh.Scene(), trimesh.Trimesh(VERTICES, FACES)
    for shift in (0, 5):
        matrix = np.diag([2.0, 2, 2, 1])
        matrix[0, 3] = shift
        scene.add_geometry(mesh, f"n{shift}", transform=matrix)
    scene.export(f"a{suffix}")
    expected = np.concatenate([2 * CORNERS, 2 * CORNERS + (5, 0, 0)])
    assert _oriented(corners_of(f"a{suffix}")) == _oriented(expected)


@pytest.mark.parametrize("name", ["a.ply", "a.stl"])
def test_streaming_in_small_windows_changes_nothing(name, small_chunks):
    blob(3).export(name)
    taichi_svo.convert(name, "whole.tri")
    small_chunks()
    taichi_svo.convert(name, "cut.tri")
    assert contents("cut") == contents("whole")


def _write_tri(box, corners):
    Path("a.tri").write_text(f"#tri 1\nauthor me\nntriangles 4\ngeo_only 1\nbbox {box}\nend")
    np.asarray(corners, "<f4").tofile("a.tridata")


def test_a_tri_in_world_coordinates_is_read_so():
    _write_tri("10 10 10 12 12 12", CORNERS)
    expected = taichi_svo.build("a.tri", 16)
    _write_tri("10 10 10 12 12 12", CORNERS + 10)
    with pytest.warns(taichi_svo.SvoWarning, match="world coordinates"):
        found = taichi_svo.build("a.tri", 16)
    assert (voxel_set(found), found.origin) == (voxel_set(expected), (10, 10, 10))
    _write_tri("10 10 10 12 12 12", CORNERS + 5)
    with pytest.raises(taichi_svo.InputError, match="neither"):
        taichi_svo.build("a.tri", 16)


def test_a_tri_whose_box_is_no_cube():
    _write_tri("0 0 0 2 3 1", CORNERS)
    with pytest.warns(taichi_svo.SvoWarning, match="not a cube"):
        assert taichi_svo.build("a.tri", 16).side == 3
