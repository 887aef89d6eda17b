"""The tasks that workers run. Each may run again, or twice at once, without harm."""

import heapq
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

from taichi_svo import __version__
from taichi_svo.backend.device import Device
from taichi_svo.chunks import BRICK_HEIGHT
from taichi_svo.cluster.tasks import Outcome, Piece, Setting, VoxelizeTask, WriteTask
from taichi_svo.dag.crew import Workshop
from taichi_svo.dag.reducer import Reducer
from taichi_svo.errors import BackendError, writing
from taichi_svo.formats.trees import svdag
from taichi_svo.octree.assembler import Position
from taichi_svo.octree.encoder import ChunkEncoder
from taichi_svo.octree.files import RecordWriters
from taichi_svo.octree.sink import SubtreeWriter
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.kept import KeptChunk
from taichi_svo.storage.spool import SharedSpool
from taichi_svo.storage.writer import BackgroundWriter
from taichi_svo.voxelize.voxelizer import Voxelizer


def take_turn(setting: Setting, later: VoxelizeTask | None, earlier: WriteTask | None) -> Outcome:
    """Voxelize one run and write another in step, so that the disk works while the kernels do."""
    with _working(setting) as device, ExitStack() as files:
        outcome = Outcome(device.arch)
        voxelizing = _voxelize(setting, device, later, outcome) if later else ()
        storing = _write(device, earlier, outcome, files) if earlier else ()
        for _ in heapq.merge(voxelizing, storing):
            pass
        return outcome


def run_step(setting: Setting, step: Callable[..., Any], *needs: list[Any]) -> Any:
    """One of the steps that finish a DAG."""
    with _working(setting) as device:
        spool = SharedSpool.within(setting.folder)
        result = step(Workshop(device, setting.budget, spool), *needs)
        spool.seal()
        return result


@contextmanager
def _working(setting: Setting) -> Iterator[Device]:
    # A worker that joined late has not been checked.
    if setting.version != __version__ or not setting.folder.is_dir():
        raise BackendError(
            f"A worker needs taichi-svo {setting.version} and write access to "
            f"{setting.folder.parents[1]}."
        )
    with device_for(setting.arch, setting.modules) as device, writing(setting.folder.parents[1]):
        yield device


def _voxelize(
    setting: Setting, device: Device, task: VoxelizeTask, outcome: Outcome
) -> Iterator[float]:
    """Into a file of this attempt's own, counting or reducing on the way. Yields the share done."""
    budget, layout = setting.budget, task.job.layout
    job = replace(task.job, textures=[texture.load() for texture in task.textures])
    voxelizer = Voxelizer(device, job, budget, task.shafts, solid_spans=not task.keep_chunks)
    spool = SharedSpool.within(setting.folder)
    encoder = ChunkEncoder(device, layout) if task.count_records else None
    reducer = Reducer(device, BRICK_HEIGHT, layout.depth, budget, spool) if task.reduce else None
    done, total = 0, sum(len(parts) for _, parts in task.cells)
    for cell, parts in task.cells:
        piece = Piece(cell)
        counter = SubtreeWriter(encoder, None, cell, Position()) if encoder else None
        for part in parts:
            for chunk in voxelizer.chunks([part]):
                on_host = chunk.on_host()
                piece.voxels += chunk.voxel_count
                if counter:
                    counter.add(chunk)
                if reducer:
                    reducer.add_chunk(on_host)
                if task.keep_chunks:
                    piece.chunks.append(KeptChunk.put(spool, on_host))
                passed = (chunk.cell.first_key - part.cell.first_key) / 8**part.cell.height
                yield (done + passed) / total
            done += 1
        if counter:
            counter.finish()
            piece.size = counter.position
        outcome.pieces += [piece] if piece.voxels else []
    outcome.generations = reducer.finish() if reducer else []
    spool.seal()


def _write(device: Device, task: WriteTask, outcome: Outcome, files: ExitStack) -> Iterator[float]:
    """Write the pieces to their places. Yields the share done."""

    def opened(name: str) -> BackgroundWriter:
        return files.enter_context(closing(BackgroundWriter(name)))

    octrees = [RecordWriters(*map(opened, names)) for names in task.octrees]
    targets = [(ChunkEncoder(device, task.layout), records) for records in octrees]
    payloads = list(map(opened, task.dag_payloads))
    for data in payloads:
        data.seek(svdag.DataHeader.FORMAT.size + svdag.PAYLOAD.itemsize * task.first_voxel)
    done, total = 0, sum(piece.voxels for piece in task.pieces)
    for piece in task.pieces:
        sinks = [SubtreeWriter(*target, piece.cell, piece.start) for target in targets]
        for chunk in map(KeptChunk.load, piece.chunks):
            for sink in sinks:
                sink.add(chunk)
            for data in payloads:
                assert chunk.payload is not None
                data.append(chunk.payload)
            done += chunk.voxel_count
            yield done / total
        for sink in sinks:
            sink.finish()
        outcome.roots += [sink.subtree for sink in sinks[:1] if sink.subtree]
    for records in octrees:
        records.finish()
    for data in payloads:
        data.finish()
