"""Send the chunks of a sparse field to its files, and keep them."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path

from taichi_svo.core.arguments import PathLike
from taichi_svo.core.background import Background
from taichi_svo.core.channels import DISTANCE
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import OptionError, OutputError
from taichi_svo.core.stream import Layout, Sink
from taichi_svo.distance.blocks import Blocks
from taichi_svo.distance.smooth import check_offset, smooth_mesh
from taichi_svo.formats import mesh_export
from taichi_svo.formats.sparse_distances import SparseFieldWriter
from taichi_svo.formats.vdb.writer import VdbWriter
from taichi_svo.formats.writer import Writer
from taichi_svo.pipeline.context import BuildContext
from taichi_svo.pipeline.outputs import distinct_paths
from taichi_svo.runtime.device import Device
from taichi_svo.storage.spooled_tree import SpooledTree

_WRITERS: dict[str, type[Writer]] = {".vdb": VdbWriter, ".npz": SparseFieldWriter}
EXTENSIONS = (*_WRITERS, *mesh_export.BYTES_PER_TRIANGLE)


def field_paths(names: PathLike | Iterable[PathLike] | None) -> list[Path]:
    paths = distinct_paths(names)
    for path in paths:
        if path.suffix.lower() not in EXTENSIONS:
            raise OptionError(f"{path}: a sparse field is saved as one of {' '.join(EXTENSIONS)}.")
    return paths


class FieldOutputs:
    """Made before any work, so that a wrong offset is refused at once."""

    def __init__(self, context: BuildContext, layout: Layout, offset: float) -> None:
        self._context, self._layout = context, layout
        self._meshes = [o for o in context.outputs if o.path.suffix.lower() not in _WRITERS]
        if offset and not self._meshes:
            raise OptionError("An offset applies to a smooth mesh. Name such an output.")
        self._offset = check_offset(layout, offset) if self._meshes else 0.0

    def write(self, chunks: Iterable[Chunk], kept: SpooledTree, are_kept: bool = False) -> None:
        """The chunks go into ``kept`` too, unless they come from there."""
        context, layout = self._context, self._layout
        writers: list[Sink] = [
            _WRITERS[output.path.suffix.lower()](context.destination(output, layout, _no_device))
            for output in context.outputs
            if output not in self._meshes
        ]
        background = Background(context.budget.total // 8)
        try:
            for chunk in chunks:
                if not are_kept:
                    kept.add(chunk)
                for writer in writers:
                    background.submit(partial(writer.add, chunk), chunk.channels[DISTANCE].nbytes)
        finally:  # nothing may be written once the outputs are being cleared away
            background.finish()
        context.progress("finish", 0.0)
        for writer in writers:
            writer.finish()
        blocks = Blocks(kept, context.budget) if self._meshes else None
        for output in self._meshes:
            assert blocks is not None
            suffix = output.path.suffix.lower()
            mesh = smooth_mesh(
                output.path,
                blocks,
                self._offset,
                context.budget,
                mesh_export.BYTES_PER_TRIANGLE[suffix],
            )
            if not len(mesh.faces):
                raise OutputError(f"{output.path}: the field has no surface at this offset.")
            output.create().write(mesh_export.exported(mesh, layout.grid, suffix))


def _no_device() -> Device:
    raise AssertionError("these writers launch no kernels")
