"""Stream the voxels of a DAG file of any kind."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from zlib import crc32

from taichi_svo.core.arrays import RowQueue
from taichi_svo.core.boxes import check_within
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import PAYLOAD, payload_channels
from taichi_svo.core.chunk import LEAST_SPAN_VOXELS, Chunk
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import BRICK_HEIGHT, Grid
from taichi_svo.core.runs import RunQueue, Runs
from taichi_svo.core.stream import Layout
from taichi_svo.dag import format as svdag
from taichi_svo.dag import ssvdag, walk
from taichi_svo.dag.expand import expand
from taichi_svo.dag.levels import plain
from taichi_svo.dag.levels.node_files import (
    CountedWordNodes,
    NodeFile,
    ShortNodes,
    WordNodes,
    unfolded,
)
from taichi_svo.dag.payloads import CompactPayloads, RawPayloads
from taichi_svo.dag.words import Words
from taichi_svo.formats import sidecar
from taichi_svo.formats.channel_file import ChannelReader
from taichi_svo.formats.finding import companion, require_size
from taichi_svo.formats.table import SSVDAG, SVDAG
from taichi_svo.storage.checksum import checksum_of_file
from taichi_svo.storage.records import RandomAccess, RecordFile

_SHORT_FORMATS = (SSVDAG, ".esvdag")


class DagReader:
    """A reader that turns other layouts into the plain one, in scratch storage, on first use."""

    def __init__(self, path: Path, budget: Budget) -> None:
        self.path, self._budget, self._suffix = path, budget, path.suffix.lower()
        header = svdag.Header.read(path, has_words=self._suffix not in _SHORT_FORMATS)
        self._stored: RecordFile | ssvdag.Arrays
        if self._suffix in _SHORT_FORMATS:
            self._stored = ssvdag.Arrays.read(path, header.depth)
            length = self._stored.inner.count
        else:
            require_size(path, header.FORMAT.size + 4 * header.words, path)
            self._stored = RecordFile(path, "<u4", header.words, header.FORMAT.size)
            length = header.words
        self.node_count = header.nodes
        self._facts = facts = sidecar.read(path, header.depth, header.nodes, self._check_count)
        self._stated_voxels = facts.voxels if facts else None
        data_path = companion(path, self._suffix + svdag.DATA_ENDING)
        self.payloads: RawPayloads | CompactPayloads | None = None
        levels = self._open_payloads(data_path, length)
        grid = facts.grid if facts else Grid.filling(header.cube, header.depth)
        self._extras = extras = ChannelReader(path, facts.channels_crc32 if facts else None, budget)
        self.layout = Layout(grid, PAYLOAD * (self.payloads is not None) + extras.channels, levels)
        self.files: Sequence[Path] = [path, data_path, sidecar.path_beside(path), extras.path]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "words"}

    @cached_property
    def voxel_count(self) -> int:
        return self.cells_by_level[-1] if self._stated_voxels is None else self._stated_voxels

    @cached_property
    def words(self) -> Words:
        stored, depth, window = self._stored, self.layout.depth, self._budget.file_window
        with self._checking():
            stated = self._facts.crc32 if self._facts else None
            if stated is not None and stated != checksum_of_file(self.path):
                raise walk.DamagedError("its checksum differs from that in its sidecar")
            if isinstance(stored, ssvdag.Arrays):
                return self._converted(ShortNodes(stored, window))
            if self._suffix == SVDAG or depth < BRICK_HEIGHT:
                try:
                    words = Words(stored, depth, self._budget)
                    if self._facts is None:  # Another program's file may point across levels.
                        words.cells_by_level(depth)
                    return words
                except walk.DamagedError:
                    if self._facts or depth < BRICK_HEIGHT:
                        raise
            take = RandomAccess(stored, window).take
            nodes = CountedWordNodes(take, stored.count, has_mirrors=self._suffix != SVDAG)
            words = self._converted(nodes)
            # SymVox leaves the root out of a .ussvdag's count.
            if (nodes.nodes_reached - 1, self._suffix) != (self.node_count, ".ussvdag"):
                self._check_nodes(max(nodes.nodes_reached, 1))
            return words

    @cached_property
    def cells_by_level(self) -> list[int]:
        """The number of nodes that an octree has on each level, from the root to the voxels.

        Counting them checks every pointer and count.
        """
        with self._checking():
            cells = self.words.cells_by_level(self.layout.depth)
            if self.words.is_in_file:
                self._check_nodes(sum(span.nodes for span in self.words.spans))
            self._check_voxels(cells[-1])
        return cells

    def verify(self) -> list[str]:
        """Decode all that a reader would, and return what has no checksum to be compared with."""
        layout, payloads = self.layout, self.payloads
        _ = self.cells_by_level
        # Only the voxels show whether they keep to the shape, and whether the runs cover them.
        if "shape" in layout.grid.stored() or layout.extra_channels:
            limit = self._budget.chunk_voxels(payload=True)
            deque(self._extras.attached(self.geometry(layout.depth, limit), limit), 0)
        deque(payloads.batches() if payloads else (), 0)
        unchecked = [] if self._facts and self._facts.crc32 is not None else ["voxels"]
        return unchecked + (["payload"] if payloads and not payloads.has_checksum else [])

    def plain_nodes(self) -> NodeFile:
        return WordNodes(self.words.gatherer(), self.words.count, has_mirrors=False)

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        voxels, rows = 0, RowQueue(self.payloads.batches() if self.payloads else iter(()))
        geometry = self.geometry(self.layout.depth, max_voxels)
        with self._checking():
            for chunk in self._extras.attached(geometry, max_voxels):
                voxels += chunk.voxel_count
                if self.payloads is None:
                    yield chunk
                    continue
                self._check_voxels(max(voxels, self.payloads.count))
                yield from _with_payload(chunk, rows, max_voxels)
            self._check_voxels(voxels)

    def geometry(self, depth: int, max_voxels: int) -> Iterator[Chunk]:
        """Yield the chunks of the top ``depth`` levels, without payloads."""
        with self._checking():
            for chunk in expand(self.words.gatherer(), self.words.spans[:depth], max_voxels):
                yield check_within(self.path, chunk, self.layout.grid.coarsened(depth))

    def _open_payloads(self, path: Path, length: int) -> bool:
        """Open the payload file if there is one, and return whether the tree had levels."""
        if not path.exists():
            if self._facts and self._facts.payload:
                raise InputError(
                    f"{path}: missing. Put it beside {self.path.name}, or delete "
                    f"{sidecar.path_beside(self.path).name} to open the geometry alone."
                )
            return bool(self._facts and self._facts.levels)
        data = svdag.DataHeader.read(path)
        if data.words != length or self._stated_voxels not in (None, data.voxels):
            raise InputError(f"{path}: belongs to another DAG. Delete it, or build again.")
        if data.is_compact:
            self.payloads = CompactPayloads(path, data)
        else:
            stated = self._facts.data_crc32 if self._facts else None
            self.payloads = RawPayloads(path, data, stated)
        self._stated_voxels = data.voxels
        return data.levels

    def _converted(self, nodes: NodeFile) -> Words:
        depth, budget = self.layout.depth, self._budget
        levels = unfolded(nodes, depth, budget)
        return Words.written_by(partial(plain.write_words, levels, budget), depth, budget)

    def _check_count(self, facts: sidecar.Sidecar) -> None:
        """Report a damaged node count if the sidecar's count makes the file's checksum match."""
        start = RecordFile(self.path, "u1", ssvdag.HEADER.size).read(0, ssvdag.HEADER.size)
        mended = start[:-4].tobytes() + (facts.nodes % 2**32).to_bytes(4, "little")
        if facts.crc32 and facts.crc32 == checksum_of_file(self.path, len(mended), crc32(mended)):
            with self._checking():
                self._check_nodes(facts.nodes)

    def _check_nodes(self, nodes: int) -> None:
        if nodes != self.node_count:
            raise walk.DamagedError(f"it has {nodes} nodes, not the {self.node_count} stated")

    def _check_voxels(self, voxels: int) -> None:
        if self._stated_voxels not in (None, voxels):
            raise walk.DamagedError(f"its companions state {self._stated_voxels} voxels, wrongly")

    def _checking(self) -> AbstractContextManager[None]:
        return walk.reporting_damage(self.path)


def _with_payload(chunk: Chunk, rows: RowQueue, max_voxels: int) -> Iterator[Chunk]:
    """Yield a chunk with its rows of payload. A span remains only if all its rows are equal."""
    if chunk.voxel_count > max(max_voxels, LEAST_SPAN_VOXELS):
        for child in chunk.children():
            yield from _with_payload(child, rows, max_voxels)
        return
    payload = payload_channels(rows.take(chunk.voxel_count))
    if chunk.solid_spans is None:
        yield replace(chunk, channels={**payload, **chunk.channels})
        return
    parts = [chunk]
    for channel, values in payload.items():
        queue = RunQueue(channel, iter([Runs.of_rows(values).merged()]))
        parts = [done for part in parts for done in queue.attached(part, max_voxels)]
    yield from parts
