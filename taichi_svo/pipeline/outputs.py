"""Choose the writers by extension, and feed them."""

from collections.abc import Callable, Iterable
from pathlib import Path

from taichi_svo.core.arguments import PathLike, Progress, as_path
from taichi_svo.core.budget import Budget
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.stream import Layout, Sink
from taichi_svo.formats.table import OCTREE, SVDAG, check_output, writer_for
from taichi_svo.formats.writer import Destination
from taichi_svo.runtime.device import Device
from taichi_svo.storage.publish import Output


def output_paths(names: PathLike | Iterable[PathLike] | None, dag: bool = False) -> list[Path]:
    """The distinct outputs. ``dag`` adds an .svdag beside the .octree, or the first output."""
    if names is None:
        return []
    several = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    paths = [as_path("An output", name) for name in several]
    for path in paths:
        check_output(path)
    suffixes = [path.suffix.lower() for path in paths]
    if dag and paths and SVDAG not in suffixes:
        beside = paths[suffixes.index(OCTREE) if OCTREE in suffixes else 0]
        paths.append(beside.with_suffix(SVDAG))
    return list({path.absolute().with_suffix(path.suffix.lower()): path for path in paths}.values())


class Sinks:
    """The sinks of one build. ``device`` is called only if one of them runs kernels."""

    def __init__(
        self,
        layout: Layout,
        budget: Budget,
        device: Callable[[], Device],
        outputs: Iterable[Output],
        extra: Sink | None,
    ) -> None:
        self._sinks: list[Sink] = [
            writer_for(output.path)(Destination(output, layout, budget, device))
            for output in outputs
        ]
        self._sinks += [extra] if extra else []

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
