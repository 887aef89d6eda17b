"""Choose the writers by extension, and feed them."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from taichi_svo.core.arguments import PathLike, as_path
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.stream import Layout, Sink
from taichi_svo.core.threads import Background
from taichi_svo.formats.table import OCTREE, SVDAG, Role, check_output, writer_for
from taichi_svo.formats.writer import Writer
from taichi_svo.pipeline.context import BuildContext
from taichi_svo.runtime.device import Device
from taichi_svo.storage.publish import Output

if TYPE_CHECKING:
    from taichi_svo.dag.reader import DagReader


def output_paths(
    names: PathLike | Iterable[PathLike] | None, dag: bool = False, role: Role = "output"
) -> list[Path]:
    """Return the distinct outputs. ``dag`` adds an .svdag beside the .octree, or the first."""
    paths = distinct_paths(names)
    for path in paths:
        check_output(path, role)
    suffixes = [path.suffix.lower() for path in paths]
    if dag and paths and SVDAG not in suffixes:
        paths.append(paths[suffixes.index(OCTREE) if OCTREE in suffixes else 0].with_suffix(SVDAG))
    return paths


def distinct_paths(names: PathLike | Iterable[PathLike] | None) -> list[Path]:
    if names is None:
        return []
    several = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    paths = [as_path("An output", name) for name in several]
    return list(
        {(path.absolute().parent, path.stem, path.suffix.lower()): path for path in paths}.values()
    )


class Sinks:
    """The sinks of one build."""

    def __init__(
        self,
        context: BuildContext,
        outputs: Iterable[Output],
        layout: Layout,
        device: Callable[[], Device],
        in_memory: Sink | None,
    ) -> None:
        destinations = (context.destination(output, layout, device) for output in outputs)
        self._sinks: list[Sink] = [writer_for(to.output.path, layout)(to) for to in destinations]
        self._sinks += [in_memory] if in_memory else []
        self._progress = context.progress
        self._max_voxels = context.budget.chunk_voxels(bool(layout.channels))
        self._background = Background(self._max_voxels * 8)

    def copy(self, source: "DagReader") -> bool:
        """Copy a DAG node by node if all sinks are DAG writers, and return whether they are."""
        from taichi_svo.dag.sink import DagWriter

        writers = [sink for sink in self._sinks if isinstance(sink, DagWriter)]
        for done, writer in enumerate(writers if writers == self._sinks else ()):
            self._progress("copy", done / len(writers))
            writer.copy(source)
        return writers == self._sinks

    def feed(self, chunks: Iterable[Chunk]) -> None:
        with_spans = [sink for sink in self._sinks if sink.takes_solid_spans]
        without = [sink for sink in self._sinks if not sink.takes_solid_spans]
        try:
            for chunk in chunks:
                self._add(chunk, self._sinks if chunk.solid_spans is None else with_spans)
                if without and chunk.solid_spans is not None:
                    for part in chunk.expanded(self._max_voxels):
                        self._add(part, without)
        finally:  # Nothing may be written once the outputs are being cleared away.
            self._background.finish()
        for done, sink in enumerate(self._sinks):
            self._progress("finish", done / len(self._sinks))
            sink.finish()

    def _add(self, chunk: Chunk, sinks: list[Sink]) -> None:
        on_host = chunk if all(sink.takes_device_chunks for sink in sinks) else chunk.on_host()
        for sink in sinks:
            if isinstance(sink, Writer) and sink.runs_beside:
                self._background.submit(partial(sink.add, on_host), on_host.listed_count)
            else:
                sink.add(chunk if sink.takes_device_chunks else on_host)
