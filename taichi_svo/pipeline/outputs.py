"""Choose the writers by extension, and feed them."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from taichi_svo.core.arguments import PathLike, Progress, as_path
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.stream import Sink
from taichi_svo.formats.table import OCTREE, SVDAG, check_output, writer_for
from taichi_svo.formats.writer import Destination

if TYPE_CHECKING:
    from taichi_svo.dag.reader import DagReader


def output_paths(names: PathLike | Iterable[PathLike] | None, dag: bool = False) -> list[Path]:
    """The distinct outputs. ``dag`` adds an .svdag beside the .octree, or the first output."""
    paths = distinct_paths(names)
    for path in paths:
        check_output(path)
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

    def __init__(self, destinations: Iterable[Destination], extra: Sink | None) -> None:
        self._sinks: list[Sink] = [writer_for(to.output.path)(to) for to in destinations]
        self._sinks += [extra] if extra else []

    def copy(self, source: "DagReader", progress: Progress) -> bool:
        """Give them a DAG node by node, if they are all DAGs themselves."""
        from taichi_svo.dag.sink import DagWriter

        writers = [sink for sink in self._sinks if isinstance(sink, DagWriter)]
        for done, writer in enumerate(writers if writers == self._sinks else ()):
            progress("copy", done / len(writers))
            writer.copy(source)
        return writers == self._sinks

    @property
    def take_solid_spans(self) -> bool:
        return all(sink.takes_solid_spans for sink in self._sinks)

    def feed(self, chunks: Iterable[Chunk], progress: Progress) -> None:
        on_device = all(sink.takes_device_chunks for sink in self._sinks)
        for chunk in chunks:
            on_host = chunk if on_device else chunk.on_host()
            for sink in self._sinks:
                sink.add(chunk if sink.takes_device_chunks else on_host)
        for done, sink in enumerate(self._sinks):
            progress("finish", done / len(self._sinks))
            sink.finish()
