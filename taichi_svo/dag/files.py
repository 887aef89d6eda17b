"""The files of an .svdag or an .ssvdag."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import COLOR, PAYLOAD, payload_rows
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import OptionError
from taichi_svo.dag import format as svdag
from taichi_svo.dag import ssvdag
from taichi_svo.dag.assemble import Counts
from taichi_svo.dag.levels import plain, symmetric
from taichi_svo.dag.levels.merge import merged
from taichi_svo.dag.levels.node_files import NodeFile, WordNodes, unfolded
from taichi_svo.dag.levels.tables import Levels
from taichi_svo.dag.payloads import CompactWriter
from taichi_svo.formats import sidecar
from taichi_svo.formats.channel_file import ChannelWriter
from taichi_svo.formats.table import SSVDAG
from taichi_svo.formats.writer import Destination
from taichi_svo.storage.checksum import checksum_of_file, checksum_of_pieces
from taichi_svo.storage.records import RandomAccess, RecordFile
from taichi_svo.storage.writer import BackgroundWriter


def payload_batches(chunk: Chunk, budget: Budget) -> Iterator[Array]:
    """Yield a row for every voxel of a chunk that has a payload, those in spans included."""
    if COLOR in chunk.channels:
        parts = chunk.with_channels(PAYLOAD).expanded(budget.chunk_voxels(payload=True))
        yield from (payload_rows(part.channels) for part in parts)


class DagFiles:
    """Takes the payloads in order, and the geometry either as .svdag words or as a file's nodes."""

    def __init__(self, destination: Destination) -> None:
        self._destination, output, layout = destination, destination.output, destination.layout
        self._suffix, self._file = output.path.suffix.lower(), output.create()
        self._is_symmetric = self._suffix == SSVDAG
        if self._is_symmetric and layout.depth < ssvdag.LEAST_DEPTH:
            raise OptionError(f"{output.path}: this format needs a grid of 5 or more. Use .svdag.")
        # After a spill or on a cluster, an .ssvdag is made from a plain DAG that lies beside it.
        self._words = output.folder / "plain" if self._is_symmetric else Path(self._file.name)
        self._words.touch()
        self.write_words = partial(_write_words, self._words)  # Any process may call it.

        self.raw_payloads: BackgroundWriter | None = None  # Others may write into its file.
        self.compact_payloads: CompactWriter | None = None
        self.channels = ChannelWriter(destination)
        data_suffix = self._suffix + svdag.DATA_ENDING
        if not layout.payload:
            output.remove(data_suffix)
        elif destination.compact:
            self.compact_payloads = CompactWriter(output.create(data_suffix))
        else:
            self.raw_payloads = output.stream(data_suffix, with_checksums=True)
            self.raw_payloads.seek(svdag.DataHeader.FORMAT.size)

    def add_payloads(self, rows: Array) -> None:
        writer = self.raw_payloads or self.compact_payloads
        assert writer is not None
        writer.append(rows)

    def finish(self, counts: Counts, voxels: int) -> None:
        """Complete the files, once `write_words` has been given all words."""
        if not self._is_symmetric:
            self._complete(counts, voxels)
            return
        words = RecordFile(self._words, "<u4", counts.words, svdag.Header.FORMAT.size)
        take = RandomAccess(words, self._destination.budget.file_window).take
        self.finish_from(WordNodes(take, words.count, has_mirrors=False), voxels)

    def finish_from(self, nodes: NodeFile, voxels: int) -> None:
        depth, budget = self._destination.layout.depth, self._destination.budget
        self.finish_with(unfolded(nodes, depth, budget), voxels)

    def finish_with(self, levels: Levels, voxels: int) -> None:
        depth, budget = self._destination.layout.depth, self._destination.budget
        mirroring = self._destination.device() if self._is_symmetric else None
        levels = merged(levels, budget, mirroring)
        if mirroring:
            self._file.seek(ssvdag.HEADER.size)
            length = symmetric.write_arrays(levels, depth, budget, mirroring, self._file)
            self._complete(Counts(max(1, sum(map(len, levels))), length), voxels)
        else:
            self._complete(plain.write_words(levels, budget, self.write_words), voxels)

    def _complete(self, counts: Counts, voxels: int) -> None:
        layout, is_compact = self._destination.layout, self.compact_payloads is not None
        header = svdag.Header(layout.grid.cube, layout.depth, *counts).encode()
        self._file.seek(0)
        self._file.write(header[: ssvdag.HEADER.size] if self._is_symmetric else header)
        self._file.flush()
        data_header = svdag.DataHeader(layout.levels, voxels, counts.words, is_compact).encode()
        checksums: dict[str, int | None] = {"crc32": checksum_of_file(Path(self._file.name))}
        if self.compact_payloads:
            self.compact_payloads.finish(data_header)
        if self.raw_payloads:
            self.raw_payloads.seek(0)
            self.raw_payloads.append(np.frombuffer(data_header, np.uint8))
            self.raw_payloads.finish()
            checksums["data_crc32"] = checksum_of_pieces(self.raw_payloads.checksums)
        checksums["channels_crc32"] = self.channels.finish()
        sidecar.write(self._destination, voxels, counts.nodes, **checksums)


def _write_words(path: Path, offset: int, words: Array) -> None:
    with path.open("r+b") as file:
        file.seek(svdag.Header.FORMAT.size + words.itemsize * offset)
        file.write(words.data)
