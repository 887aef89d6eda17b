"""The tasks that workers run. Each may run again, or twice at once, without harm."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from taichi_svo import __version__
from taichi_svo.chunks import BRICK_HEIGHT
from taichi_svo.cluster.tasks import MergeTask, Piece, Setting, Voxelized, VoxelizeTask, WriteTask
from taichi_svo.errors import BackendError, writing
from taichi_svo.formats.trees import svdag
from taichi_svo.octree.assembler import Position, Subtree
from taichi_svo.octree.files import RecordWriters
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.kept import KeptChunk
from taichi_svo.storage.spool import SharedSpool
from taichi_svo.storage.writer import BackgroundWriter

if TYPE_CHECKING:
    from taichi_svo.backend.device import Device


@contextmanager
def _working(setting: Setting) -> Iterator["Device"]:
    # A worker that joined late has not been checked.
    if setting.version != __version__ or not setting.folder.is_dir():
        raise BackendError(
            f"A worker needs taichi-svo {setting.version} and write access to "
            f"{setting.folder.parents[1]}."
        )
    with device_for(setting.arch) as device, writing(setting.folder.parents[1]):
        yield device


def voxelize(task: VoxelizeTask) -> Voxelized:
    """Voxelize into a file of this attempt's own, and count or reduce on the way."""
    from taichi_svo.dag.reducer import Reducer
    from taichi_svo.octree.encoder import ChunkEncoder
    from taichi_svo.octree.sink import SubtreeWriter
    from taichi_svo.voxelize.voxelizer import Voxelizer

    budget, layout = task.setting.budget, task.job.layout
    with _working(task.setting) as device:
        job = replace(task.job, textures=[texture.load() for texture in task.textures])
        voxelizer = Voxelizer(device, job, budget, task.shafts, solid_spans=not task.keep_chunks)
        spool, pieces = SharedSpool.within(task.setting.folder), []
        encoder = ChunkEncoder(device, layout)
        reducer = Reducer(device, BRICK_HEIGHT, layout.depth, budget, spool)
        for part in task.parts:
            piece, counter = (
                Piece(part.cell),
                SubtreeWriter(encoder, None, part.cell, Position()),
            )
            for chunk in voxelizer.chunks([part]):
                on_host = chunk.on_host()
                piece.voxels += chunk.voxel_count
                if task.count_records:
                    counter.add(chunk)
                if task.keep_chunks:
                    piece.chunks.append(KeptChunk.put(spool, on_host))
                if task.reduce:
                    reducer.add_chunk(on_host)
            counter.finish()
            piece.size = counter.position
            pieces += [piece] if piece.voxels else []
        generations = reducer.finish()
        spool.seal()
        return Voxelized(device.arch, pieces, generations)


def write(task: WriteTask) -> list[Subtree]:
    """Write the pieces to their places, and return their roots."""
    from taichi_svo.octree.encoder import ChunkEncoder
    from taichi_svo.octree.sink import SubtreeWriter

    roots: list[Subtree] = []
    with _working(task.setting) as device:
        encoder = ChunkEncoder(device, task.layout)
        for node_file, data_file in task.octrees:
            roots.clear()
            with (
                closing(BackgroundWriter(node_file)) as nodes,
                closing(BackgroundWriter(data_file)) as data,
            ):
                records = RecordWriters(nodes, data)
                for piece in task.pieces:
                    sink = SubtreeWriter(encoder, records, piece.cell, piece.start)
                    for kept in piece.chunks:
                        sink.add(kept.load())
                    sink.finish()
                    assert sink.subtree is not None
                    roots.append(sink.subtree)
                records.finish()
        for name in task.dag_payloads:
            with closing(BackgroundWriter(name)) as data:
                data.seek(svdag.DataHeader.FORMAT.size + svdag.PAYLOAD.itemsize * task.first_voxel)
                for kept in (kept for piece in task.pieces for kept in piece.chunks):
                    assert kept.payload is not None
                    data.append(kept.payload.load())
                data.finish()
    return roots


def merge(task: MergeTask) -> tuple[int, int]:
    """Write the words of a DAG; return the numbers of nodes and words."""
    from taichi_svo.dag.assemble import write_dag_file

    with _working(task.setting) as device:
        return write_dag_file(device, task.depth, task.setting.budget, task.generations, task.name)
