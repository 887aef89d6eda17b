"""Read version 1 of a DAG's companion file, which has six floats for each voxel."""

import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array, spans
from taichi_svo.core.errors import InputError
from taichi_svo.dag import format as svdag
from taichi_svo.formats.finding import require_size
from taichi_svo.storage.records import RecordFile

_ROWS_AT_ONCE = 1 << 16


class RawPayloads:
    def __init__(self, path: Path, header: svdag.DataHeader, crc32: int | None) -> None:
        require_size(path, header.FORMAT.size + svdag.PAYLOAD.itemsize * header.voxels, path)
        self._rows = RecordFile(path, svdag.PAYLOAD, header.voxels, header.FORMAT.size)
        self.path, self.count = path, header.voxels
        self._crc32, self.has_checksum = crc32, crc32 is not None

    def read(self, start: int, stop: int) -> Array:
        """Some rows. They cannot be checked, since the checksum covers the whole file."""
        return self._rows.read(start, stop)

    def batches(self) -> Iterator[Array]:
        """All rows in order. The checksum is compared before the last ones are given."""
        start = self._rows.offset
        crc = zlib.crc32(RecordFile(self.path, np.uint8, start).read(0, start).data)
        for span in spans(self.count, _ROWS_AT_ONCE):
            rows = self.read(span.start, span.stop)
            crc = zlib.crc32(rows.data, crc)
            if span.stop == self.count and self._crc32 not in (None, crc):
                raise InputError(
                    f"{self.path}: damaged: its checksum differs from that in the sidecar. "
                    "Copy or build it again."
                )
            yield rows
