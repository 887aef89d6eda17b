"""One lopsided tetrahedron in every mesh format, written from the formats' descriptions."""

import struct

import numpy as np

VERTICES = [(0.0, 0.0, 0.0), (2.0, 0.0, 0.0), (0.0, 1.5, 0.0), (0.25, 0.25, 1.0)]
FACES = [(0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)]
CORNERS = np.array(VERTICES)[FACES]


def _lines(prefix, rows, shift=0):
    return "".join(prefix + " ".join(str(value + shift) for value in row) + "\n" for row in rows)


def ply_header(form, faces="element face 4\nproperty list uchar int vertex_indices\n"):
    properties = "".join(f"property float {axis}\n" for axis in "xyz")
    return (
        f"ply\nformat {form} 1.0\ncomment café\nelement vertex 4\n{properties}{faces}end_header\n"
    )


def _binary_ply(order, form):
    faces = b"".join(struct.pack(f"{order}B3i", 3, *face) for face in FACES)
    return ply_header(form).encode() + np.array(VERTICES, f"{order}f4").tobytes() + faces


def _chunk(tag, content):
    return struct.pack("<HI", tag, len(content) + 6) + content


def _studio():
    vertices = _chunk(0x4110, struct.pack("<H", 4) + np.array(VERTICES, "<f4").tobytes())
    faces = _chunk(
        0x4120, struct.pack("<H", 4) + np.array([(*f, 0) for f in FACES], "<u2").tobytes()
    )
    return _chunk(0x4D4D, _chunk(0x3D3D, _chunk(0x4000, b"a\0" + _chunk(0x4100, vertices + faces))))


_FACETS = "".join(
    f"facet normal 0 0 0\nouter loop\n{_lines('vertex ', c.tolist())}endloop\nendfacet\n"
    for c in CORNERS
)
_STRIPS = "element tristrips 1\nproperty list int int vertex_indices\n"
_STRIP = [0, 2, 1, 3, -1, 0, 1, 3, -1, 2, 0, 3]

TEXTS = {
    "a.obj": "# café\n" + _lines("v ", VERTICES) + _lines("f ", FACES, 1),
    "a.off": "OFF\n# café\n4 4 0\n" + _lines("", VERTICES) + _lines("3 ", FACES),
    "a.ply": ply_header("ascii") + _lines("", VERTICES) + _lines("3 ", FACES),
    "a.stl": f"solid café\n{_FACETS}endsolid café\n",
    "a.sm": "4\n" + _lines("", VERTICES) + "4\n" + _lines("", FACES),
    "a.ray": _lines("#vertex ", VERTICES) + _lines("#shape_triangle 0 ", FACES),
}
BINARIES = {
    "little.ply": _binary_ply("<", "binary_little_endian"),
    "big.ply": _binary_ply(">", "binary_big_endian"),
    "strips.ply": ply_header("binary_little_endian", _STRIPS).encode()
    + np.array(VERTICES, "<f4").tobytes()
    + np.array([len(_STRIP), *_STRIP], "<i4").tobytes(),
    "binary.stl": b"solid".ljust(80)
    + struct.pack("<I", 4)
    + b"".join(struct.pack("<12fH", 0, 0, 0, *corners.flat, 0) for corners in CORNERS),
    "a.3ds": _studio(),
}
FILES = {name: text.encode() for name, text in TEXTS.items()} | BINARIES
