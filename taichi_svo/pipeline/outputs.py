"""Choose the sinks by extension, see that there is room, and feed them."""

import shutil
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from taichi_svo.backend.device import Device
from taichi_svo.budget import Budget, format_size
from taichi_svo.chunks import Chunk, Layout, Sink
from taichi_svo.errors import OptionError, OutputError
from taichi_svo.formats import trees, voxels
from taichi_svo.formats.trees import octree, svdag
from taichi_svo.options import PathLike, Progress, as_path
from taichi_svo.storage.publish import Output


def output_paths(names: PathLike | Iterable[PathLike] | None, dag: bool = False) -> list[Path]:
    """The distinct outputs. ``dag`` adds an .svdag beside the .octree, or the first output."""
    if names is None:
        return []
    several = isinstance(names, Iterable) and not isinstance(names, str)
    paths = [as_path("An output", name) for name in (names if several else [names])]  # type: ignore[union-attr]
    known = [*trees.SUFFIXES, *voxels.WRITERS]
    for path in paths:
        if path.suffix.lower() not in known:
            raise OptionError(f"{path}: unknown output format. End it in one of {' '.join(known)}.")
    suffixes = [path.suffix.lower() for path in paths]
    if dag and paths and trees.SVDAG not in suffixes:
        beside = paths[suffixes.index(trees.OCTREE) if trees.OCTREE in suffixes else 0]
        paths.append(beside.with_suffix(trees.SVDAG))
    return list({path.absolute().with_suffix(path.suffix.lower()): path for path in paths}.values())


def suffix_of(output: Output) -> str:
    return output.path.suffix.lower()


def kernel_modules_for(outputs: Sequence[Output], layout: Layout) -> list[str]:
    """The modules of `kernels` that write these outputs."""
    needs = {trees.OCTREE: ["octree", *["payload"] * layout.payload], trees.SVDAG: ["dag"]}
    return list(dict.fromkeys(name for o in outputs for name in needs.get(suffix_of(o), [])))


def check_room(outputs: Sequence[Output], layout: Layout, least_voxels: int) -> None:
    """Refuse outputs that their disks plainly cannot hold."""
    claimed: dict[int, int] = {}
    for output in outputs:
        disk, size = output.folder.stat().st_dev, _least_size(output, layout, least_voxels)
        free = shutil.disk_usage(output.folder).free - claimed.get(disk, 0)
        if size > free:
            remedy = "--geometry-only" if layout.payload else ""
            if suffix_of(output) != trees.SVDAG:
                remedy = f"-o {output.path.stem}{trees.SVDAG} {remedy}"
            raise OutputError(
                f"{output.path}: needs at least {format_size(size)}, but the disk has "
                f"{format_size(free)} free. Use a smaller grid, or a DAG: {remedy.strip()}."
            )
        claimed[disk] = claimed.get(disk, 0) + size


def _least_size(output: Output, layout: Layout, count: int) -> int:
    if suffix_of(output) == trees.OCTREE:
        return count * (octree.NODE.itemsize * 8 // 7 + layout.payload * octree.DATA.itemsize)
    if suffix_of(output) == trees.SVDAG:
        return count * layout.payload * svdag.PAYLOAD.itemsize
    return voxels.least_size(suffix_of(output), layout, count)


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
        self._layout, self._budget, self._device = layout, budget, device
        self._sinks = [*map(self._sink_for, outputs), *([extra] if extra else [])]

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

    def _sink_for(self, output: Output) -> Sink:
        if suffix_of(output) == trees.OCTREE:
            from taichi_svo.octree.sink import OctreeSink

            return OctreeSink(output, self._layout, self._budget, self._device)
        if suffix_of(output) == trees.SVDAG:
            from taichi_svo.dag.sink import DagSink

            return DagSink(output, self._layout, self._budget, self._device())
        return voxels.open_writer(output, self._layout, self._budget)
