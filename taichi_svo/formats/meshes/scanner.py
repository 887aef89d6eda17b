"""Stream the `Statements` of a text file of any size, with kernels where the file is large."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.errors import reading
from taichi_svo.core.threads import prefetched
from taichi_svo.formats.meshes.kernels import lines as kernels
from taichi_svo.formats.meshes.kernels.decimals import powers_of_ten
from taichi_svo.formats.meshes.kernels.lines import TEXT
from taichi_svo.formats.meshes.statements import Dialect, Statements, read_carefully
from taichi_svo.formats.text_blocks import decode_block, line_end_after, text_blocks
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.host import host_device
from taichi_svo.runtime.scratch import Scratch

# The careful reader finishes a smaller file before the kernels would have loaded.
LEAST_FOR_KERNELS = 1 << 17
PIECE_BYTES = 1 << 15  # A thread reads this much; one odd word sends it to the careful reader.
_REST_OF_LINE = re.compile(rb"[^\r\n]*")


def scan(
    path: Path, dialect: Dialect, budget: Budget, blocks: Iterator[bytes] | None = None
) -> Iterator[Statements]:
    """Yield a file's statements in order. Pass the remaining `text_blocks` to skip a header."""
    with reading(path):
        is_large = path.stat().st_size >= LEAST_FOR_KERNELS
    with ExitStack() as stack:
        device = stack.enter_context(host_device([kernels.__name__])) if is_large else None
        scanner = device and _Scanner(device, path, dialect)
        for block in prefetched(blocks or text_blocks(path, budget.text_block)):
            if scanner:
                yield from scanner.read(block)
            else:
                yield read_carefully(path, decode_block(block), dialect)


class _Scanner:
    def __init__(self, device: Device, path: Path, dialect: Dialect) -> None:
        self._scratch, self._path, self._dialect = Scratch(device), path, dialect
        words = [int.from_bytes(keyword.encode(), "big") for keyword in dialect.roles]
        self._keywords = np.array([*words, 0], np.uint64)
        self._roles = np.array([*dialect.roles.values(), 0], np.int32)

    def read(self, block: bytes) -> Iterator[Statements]:
        starts = [0]
        while starts[-1] < len(block):
            starts.append(line_end_after(block, starts[-1] + PIECE_BYTES))
        pieces, scratch = len(starts) - 1, self._scratch
        values = scratch.get("values", len(block), np.float64)
        lines = scratch.ints("lines", kernels.LINE_WIDTH * (len(block) // 2 + 1))
        tallies = np.empty((pieces, kernels.TALLY_WIDTH), np.int32)
        scratch.device.launch(
            kernels.read_lines,
            data=np.frombuffer(block, np.uint8),
            pieces=pieces,
            piece_starts=np.array(starts, np.int32),
            keyword_count=len(self._dialect.roles),
            keywords=self._keywords,
            roles=self._roles,
            has_comments=self._dialect.has_comments,
            powers=powers_of_ten(),
            values=values,
            lines=lines,
            tallies=tallies.reshape(-1),
        )
        results = zip(pairwise(starts), tallies.tolist(), strict=True)
        for doubted, group in groupby(results, lambda result: result[1][kernels.DOUBTED]):
            bounds, counts = zip(*group, strict=True)
            if doubted:
                text = decode_block(block[bounds[0][0] : bounds[-1][1]])
                yield read_carefully(self._path, text, self._dialect)
                continue
            found_values, found_lines = [], []
            for (start, _), tally in zip(bounds, counts, strict=True):
                found_values.append(values[start:][: tally[kernels.VALUES]])
                first_word = kernels.LINE_WIDTH * (start // 2)
                found_lines.append(lines[first_word:][: kernels.LINE_WIDTH * tally[kernels.LINES]])
            yield self._statements(block, np.concatenate(found_lines), np.concatenate(found_values))

    def _statements(self, block: bytes, lines: Array, values: Array) -> Statements:
        columns = np.ascontiguousarray(lines.reshape(-1, kernels.LINE_WIDTH).T)
        keywords, details = columns[kernels.KEYWORD], columns[kernels.DETAIL]
        starts = details[self._roles.take(keywords) == TEXT].tolist()
        rests = (_REST_OF_LINE.match(block, start) for start in starts)
        texts = [decode_block(rest[0]) for rest in rests if rest]
        return Statements(keywords, columns[kernels.LENGTH], details, values, texts)
