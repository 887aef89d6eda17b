"""Voxelize a mesh that lives in Taichi arrays, frame after frame."""

from collections.abc import Sequence
from itertools import product
from typing import Any

from taichi_svo.backend.device import Scratch
from taichi_svo.errors import BackendError, InputError, OptionError
from taichi_svo.grid import LATTICE_STEPS, MAX_DEPTH, depth_to_hold
from taichi_svo.kernels import fields
from taichi_svo.kernels.program import current_runtime
from taichi_svo.kernels.runtime import plain_type, ti
from taichi_svo.kernels.tiles import REGION_HEIGHT
from taichi_svo.options import finite_numbers, positive_number
from taichi_svo.pipeline.devices import device_for


class FieldVoxelizer:
    """Sets the cells of a field that triangles touch, without copying anything to the host.

    Args:
        field: a 3-D scalar ``ti.field``, dense or sparse, or a ``ti.ndarray``, of any shape.
        origin: the world position of the low corner of the field's first cell.
        voxel_size: the side of a cell. By default the field's longest side spans 1.
    """

    def __init__(
        self, field: Any, *, origin: Sequence[float] = (0, 0, 0), voxel_size: float | None = None
    ) -> None:
        if not isinstance(field, ti.ScalarField | ti.ScalarNdarray) or len(field.shape) != 3:
            raise OptionError("The field must be a 3-D scalar ti.field or ti.ndarray.")
        self._field, self._shape = field, tuple(field.shape)
        self._depth = depth_to_hold(max(self._shape))
        if self._depth > MAX_DEPTH:
            raise OptionError(f"The field must be at most {1 << MAX_DEPTH} cells wide.")
        self._origin = finite_numbers("The origin", origin, 3)
        size = 1 / max(self._shape) if voxel_size is None else voxel_size
        self._steps_per_unit = (LATTICE_STEPS >> self._depth) / positive_number(
            "The voxel size", size
        )
        is_field = isinstance(field, ti.Field)
        self._first_index = tuple(field.snode.ptr.offset if is_field else ()) or (0, 0, 0)
        self._clear, self._mark = fields.fill_kernels(is_field, plain_type(field.dtype))
        with device_for("auto") as device:
            self._scratch, self._runtime = Scratch(device), current_runtime()

    def voxelize(self, vertices: Any, faces: Any, *, value: float = 1, clear: bool = True) -> None:
        """Write ``value`` into every cell that a triangle touches.

        Args:
            vertices: n points in world coordinates, as a Taichi field or ndarray: of 3-vectors,
                of shape (n, 3), or flat.
            faces: m triples of vertex indices, in any of the same forms. A triangle with an index
                out of range or a corner that is not finite is skipped.
            clear: first set the field's active cells to zero.
        """
        if current_runtime() is not self._runtime:
            raise BackendError(
                "The field was lost in ti.reset(). Make a new one and a new voxelizer."
            )
        vertex_count, *vertex_kind = _describe("vertices", vertices)
        count, *face_kind = _describe("faces", faces)
        snap = fields.snap_kernel(*vertex_kind, *face_kind)
        with device_for("auto") as device:
            rows = self._scratch.get("rows", fields.ROW_WIDTH * count)
            large = self._scratch.get("large", count + 1)
            lattice = self._origin, self._steps_per_unit, self._depth
            snap(vertices, vertex_count, faces, count, *lattice, rows)
            if clear:
                self._clear(self._field)
            target = self._field, self._first_index, value
            for corner in product(*(range(0, n, 1 << REGION_HEIGHT) for n in self._shape)):
                self._mark(rows, count, corner, self._shape, device.tile_height, large, *target)


def _describe(what: str, array: Any) -> tuple[int, bool, int]:
    """(number of triples, whether it is a field, how it holds them)."""
    if isinstance(array, ti.Field | ti.Ndarray):
        shape, is_field = tuple(array.shape), isinstance(array, ti.Field)
        width = getattr(array, "n", 1) * getattr(array, "m", 1)
        if width == 3 and len(shape) == 1:
            return shape[0], is_field, fields.VECTORS
        if width == 1 and shape[1:] == (3,):
            return shape[0], is_field, fields.ROWS
        if width == 1 and len(shape) == 1 and shape[0] % 3 == 0:
            return shape[0] // 3, is_field, fields.FLAT
    raise InputError(f"The {what} must be a Taichi field or ndarray of triples.")
