"""Voxelize a mesh that lives in Taichi arrays, frame after frame."""

from collections.abc import Sequence
from itertools import product
from typing import Any

from taichi_svo.core.arguments import finite_numbers, positive_number
from taichi_svo.core.errors import BackendError, InputError, OptionError
from taichi_svo.core.grid import LATTICE_STEPS, MAX_DEPTH, PARTITION_HEIGHT, depth_to_hold
from taichi_svo.pipeline.devices import device_for
from taichi_svo.runtime.language import ti
from taichi_svo.runtime.program import current_runtime, first_index, is_sparse
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.voxelize.kernels import fields
from taichi_svo.voxelize.kernels.fields import ArrayForm, Triples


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
        self._first_index = first_index(field)
        self._kernels = fields.field_kernels(isinstance(field, ti.Field), str(field.dtype))
        with device_for("auto", [fields.__name__], needs_taichi=True) as device:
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
        vertex_count, vertex_form = _describe("vertices", vertices)
        count, face_form = _describe("faces", faces)
        with device_for("auto", [fields.__name__], needs_taichi=True) as device:
            records = self._scratch.ints("records", fields.RECORD_WIDTH * count)
            device.launch(
                fields.snap_kernel(vertex_form, face_form),
                vertices=vertices,
                vertex_count=vertex_count,
                faces=faces,
                count=count,
                origin=self._origin,
                steps_per_unit=self._steps_per_unit,
                depth=self._depth,
                records=records,
            )
            if clear:
                device.launch(self._kernels.clear, self._field)
            # On CUDA a write may miss a block that another thread has just activated. So zeros,
            # which may be lost, activate the blocks first.
            values = [0, value] if device.arch == "cuda" and is_sparse(self._field) else [value]
            corners = product(*(range(0, n, 1 << PARTITION_HEIGHT) for n in self._shape))
            for corner, written in product(corners, values):
                device.launch(
                    self._kernels.mark,
                    records=records,
                    count=count,
                    corner=corner,
                    shape=self._shape,
                    large=self._scratch.ints("large", count + 1),
                    field=self._field,
                    first_index=self._first_index,
                    value=written,
                )


def _describe(what: str, array: Any) -> tuple[int, ArrayForm]:
    """Return the number of triples in an array, and the form in which it holds them."""
    if isinstance(array, ti.Field | ti.Ndarray):
        shape, is_field = tuple(array.shape), isinstance(array, ti.Field)
        width = getattr(array, "n", 1) * getattr(array, "m", 1)
        if width == 3 and len(shape) == 1:
            return shape[0], ArrayForm(is_field, Triples.VECTORS)
        if width == 1 and shape[1:] == (3,):
            return shape[0], ArrayForm(is_field, Triples.ROWS)
        if width == 1 and len(shape) == 1 and shape[0] % 3 == 0:
            return shape[0] // 3, ArrayForm(is_field, Triples.FLAT)
    raise InputError(f"The {what} must be a Taichi field or ndarray of triples.")
