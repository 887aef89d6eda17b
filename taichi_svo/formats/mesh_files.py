"""Stream a mesh in grid coordinates to an .stl, .ply, .obj or .glb, or gather it in memory."""

import json
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from taichi_svo.core.arrays import Array, point_bounds, spans
from taichi_svo.core.colors import color_bytes, srgb_to_linear
from taichi_svo.core.errors import OutputError, warn
from taichi_svo.core.grid import Grid
from taichi_svo.core.threads import Background
from taichi_svo.formats.writer import Destination
from taichi_svo.storage.spool import Spool, Stored

if TYPE_CHECKING:
    import trimesh

_LINES_AT_ONCE = 1 << 14
_Z_TO_Y = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1]])


@dataclass
class MeshPiece:
    """Some faces, and all the vertices that they use. By default it is a whole mesh."""

    positions: Array  # (n, 3) float64
    faces: Array  # (m, 3) places among these vertices
    colors: Array | None = None  # (n, 3) sRGB from 0 to 1
    numbers: Array | None = None  # of its vertices in the whole mesh
    is_new: Array | None = None  # An earlier piece has the other vertices.

    def renumbered(self) -> "MeshPiece":
        """Return its new vertices, with faces that count through the whole mesh."""
        if self.numbers is None or self.is_new is None:
            return self
        colors = None if self.colors is None else self.colors.compress(self.is_new, axis=0)
        positions = self.positions.compress(self.is_new, axis=0)
        return MeshPiece(positions, self.numbers.take(self.faces), colors)

    @staticmethod
    def joined(pieces: Sequence["MeshPiece"]) -> "MeshPiece":
        """Join pieces that have been renumbered."""
        colors = [piece.colors for piece in pieces if piece.colors is not None]
        return MeshPiece(
            np.concatenate([np.empty((0, 3)), *(piece.positions for piece in pieces)]),
            np.concatenate([np.empty((0, 3), np.int64), *(piece.faces for piece in pieces)]),
            np.concatenate(colors) if colors else None,
        )

    def in_world(self, grid: Grid) -> "MeshPiece":
        is_mirrored = np.linalg.slogdet(grid.steps).sign < 0  # That would turn it inside out.
        faces = self.faces[:, ::-1] if is_mirrored else self.faces
        return replace(self, positions=grid.to_world(self.positions), faces=faces)

    def as_trimesh(self, grid: Grid) -> "trimesh.Trimesh":
        import trimesh

        mesh, colors = (
            self.in_world(grid),
            None if self.colors is None else color_bytes(self.colors),
        )
        return trimesh.Trimesh(mesh.positions, mesh.faces, vertex_colors=colors, process=False)


def needs_doubles(grid: Grid) -> bool:
    """Return whether float32 would move a point by over a thousandth of a voxel."""
    reach = np.abs(grid.origin).max() + grid.cube.side
    return bool(reach * 2.0**-24 > min(grid.spacing) / 1000)


def write_mesh(destination: Destination, pieces: Iterable[MeshPiece], has_colors: bool) -> int:
    """Write each piece while the next is being made. Return the number of faces."""
    file = _FILES[destination.output.path.suffix.lower()](destination, has_colors)
    background = Background(2)
    try:
        for piece in pieces:
            background.submit(partial(file.add, piece), 1)
    finally:
        background.finish()
    if file.faces:
        file.finish()
    return file.faces


class _MeshFile:
    """Its header is written last, into room that was left. Faces that come last wait in a spool."""

    header_bytes, most_faces = 0, 2**31

    def __init__(self, destination: Destination, has_colors: bool) -> None:
        self._file, self._grid = destination.output.create(), destination.layout.grid
        self._to, self._has_colors, self.vertices, self.faces = destination, has_colors, 0, 0
        self._spool, self._waiting = Spool(destination.budget), list[Stored]()
        self._file.seek(self.header_bytes)

    def add(self, piece: MeshPiece) -> None:
        self.faces += len(piece.faces)
        if self.faces > self.most_faces:
            raise OutputError(
                f"{self._to.output.path}: is too large for its format. Use a smaller grid."
            )
        self._write(piece)

    def finish(self) -> None:
        for stored in self._waiting:
            self._file.write(stored.load().data if len(stored) else b"")
        size = self._file.tell()
        self._file.seek(0)
        self._file.write(self._header(size))

    def _write(self, piece: MeshPiece) -> None:
        raise NotImplementedError

    def _header(self, size: int) -> bytes:
        return b""

    def _write_indexed(self, vertices: Array, faces: Array) -> None:
        self._file.write(vertices.data)
        self._waiting.append(Stored.put(self._spool, faces))
        self.vertices += len(vertices)


class _Stl(_MeshFile):
    header_bytes = 84

    def _write(self, piece: MeshPiece) -> None:
        piece = piece.in_world(self._grid)
        facets = np.zeros(
            len(piece.faces), [("normal", "<f4", 3), ("corners", "V36"), ("spare", "<u2")]
        )
        corners = piece.positions.astype("<f4").take(piece.faces, axis=0)
        a, b, c = np.ascontiguousarray(corners.transpose(1, 2, 0)) / np.float32(
            self._grid.spacing[0]
        )
        normals = np.cross(b - a, c - a, axis=0)
        facets["normal"] = (normals / np.maximum(np.linalg.norm(normals, axis=0), 1e-30)).T
        facets["corners"] = corners.reshape(-1, 9).view("V36")[:, 0]
        self._file.write(facets.data)

    def _header(self, size: int) -> bytes:
        if needs_doubles(self._grid):
            warn(
                f"{self._to.output.path}: an .stl has single precision, which distorts a model "
                "this far from the origin. Use .ply, .obj or .glb, or move the model."
            )
        return struct.pack("<80sI", b"taichi-svo", self.faces)


class _Ply(_MeshFile):
    header_bytes = 320

    def _write(self, piece: MeshPiece) -> None:
        piece, kind = (
            piece.renumbered().in_world(self._grid),
            "<f8" if needs_doubles(self._grid) else "<f4",
        )
        columns = [("position", kind, 3), *[("color", "u1", 3)] * self._has_colors]
        vertices, faces = (
            np.empty(len(piece.positions), columns),
            np.empty(len(piece.faces), "u1,V12"),
        )
        vertices["position"] = piece.positions
        if piece.colors is not None:
            vertices["color"] = color_bytes(piece.colors)
        faces["f0"], faces["f1"] = 3, piece.faces.astype("<i4", order="C").view("V12")[:, 0]
        self._write_indexed(vertices, faces)

    def _header(self, size: int) -> bytes:
        kind = "double" if needs_doubles(self._grid) else "float"
        lines = [f"element vertex {self.vertices}", *(f"property {kind} {axis}" for axis in "xyz")]
        lines += [f"property uchar {name}" for name in ("red", "green", "blue") * self._has_colors]
        lines += [
            f"element face {self.faces}",
            "property list uchar int vertex_indices",
            "end_header",
        ]
        rest = "".join(f"\n{line}" for line in lines) + "\n"
        start = "ply\nformat binary_little_endian 1.0\ncomment taichi-svo"
        return (start.ljust(self.header_bytes - len(rest)) + rest).encode()


class _Obj(_MeshFile):
    def _write(self, piece: MeshPiece) -> None:
        piece = piece.renumbered().in_world(self._grid)
        digits = max(6, 5 - int(np.log10(min(self._grid.spacing))))
        rows = (
            piece.positions if piece.colors is None else np.hstack([piece.positions, piece.colors])
        )
        self._write_lines("v" + f" %.{digits}f" * 3 + " %.4f" * (rows.shape[1] - 3) + "\n", rows)
        self._write_lines("f %d %d %d\n", piece.faces + 1)

    def _write_lines(self, line: str, rows: Array) -> None:
        for some in (rows[span] for span in spans(len(rows), _LINES_AT_ONCE)):
            self._file.write((line * len(some) % tuple(some.ravel().tolist())).encode())


class _Glb(_MeshFile):
    """Its vertices are float32 in the grid, and its node carries the position in full precision."""

    header_bytes, most_faces = 2048, 2**32 // 56  # A face has 12 bytes, and two vertices at most.

    def __init__(self, destination: Destination, has_colors: bool) -> None:
        super().__init__(destination, has_colors)
        self._corners = np.empty((0, 3), np.float32)

    def _write(self, piece: MeshPiece) -> None:
        piece, columns = piece.renumbered(), [("position", "<f4", 3), ("color", "<u2", 4)]
        vertices = np.empty(len(piece.positions), columns[: 1 + self._has_colors])
        vertices["position"] = positions = piece.positions.astype(np.float32)
        if piece.colors is not None:  # They are linear, so as bytes dark ones would run together.
            vertices["color"] = 65535
            vertices["color"][:, :3] = np.rint(srgb_to_linear(piece.colors) * 65535)
        if len(positions):
            self._corners = np.array(point_bounds(np.vstack([positions, self._corners])))
        self._write_indexed(vertices, piece.faces.astype("<u4", order="C"))

    def _header(self, size: int) -> bytes:
        stride, room = 12 + 8 * self._has_colors, self.header_bytes - 28
        low, high = self._corners.tolist()
        of_vertices = {"bufferView": 0, "count": self.vertices}
        accessors: list[dict[str, Any]] = [
            {"bufferView": 1, "count": 3 * self.faces, "componentType": 5125, "type": "SCALAR"},
            of_vertices | {"componentType": 5126, "type": "VEC3", "min": low, "max": high},
            of_vertices
            | {"componentType": 5123, "type": "VEC4", "normalized": True, "byteOffset": 12},
        ]
        attributes = {"POSITION": 1} | ({"COLOR_0": 2} if self._has_colors else {})
        placement, first = self._grid.affine(within=0), stride * self.vertices
        placement = _Z_TO_Y @ placement if self._to.finish.up == "z" else placement
        document = {
            "asset": {"version": "2.0", "generator": "taichi-svo"},
            "scene": 0,
            "scenes": [{"nodes": [0]}],
            "nodes": [{"name": "voxels", "mesh": 0, "matrix": placement.T.ravel().tolist()}],
            "meshes": [{"primitives": [{"attributes": attributes, "indices": 0, "material": 0}]}],
            "materials": [{"name": "voxels", "pbrMetallicRoughness": {"metallicFactor": 0}}],
            "accessors": accessors[: 1 + len(attributes)],
            "bufferViews": [
                {"buffer": 0, "byteLength": first, "byteStride": stride, "target": 34962},
                {"buffer": 0, "byteOffset": first, "byteLength": 12 * self.faces, "target": 34963},
            ],
            "buffers": [{"byteLength": size - self.header_bytes}],
        }
        start = struct.pack("<4s3I4s", b"glTF", 2, size, room, b"JSON")
        end = struct.pack("<I4s", size - self.header_bytes, b"BIN\0")
        return start + json.dumps(document).encode().ljust(room) + end


_FILES = {".stl": _Stl, ".ply": _Ply, ".obj": _Obj, ".glb": _Glb}
