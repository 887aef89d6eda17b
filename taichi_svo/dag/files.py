"""The files of an .svdag."""

from functools import partial

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.stream import Layout
from taichi_svo.dag import format as svdag
from taichi_svo.formats import sidecar
from taichi_svo.storage.publish import Output


class DagFiles:
    """Before `finish`, the words go to `write_words` and the payloads into `data`."""

    def __init__(self, output: Output, layout: Layout) -> None:
        self._output, self._layout, self._file = output, layout, output.create()
        self.write_words = partial(_write_words, self._file.name)  # in any process
        self.data = output.stream(svdag.DATA_SUFFIX) if layout.payload else None
        if self.data is None:
            output.remove(svdag.DATA_SUFFIX)
        else:
            self.data.seek(svdag.DataHeader.FORMAT.size)

    def finish(self, nodes: int, words: int, voxels: int) -> None:
        layout, file = self._layout, self._file
        file.write(svdag.Header(layout.grid.cube, layout.depth, nodes, words).encode())
        if self.data is not None:
            self.data.seek(0)
            header = svdag.DataHeader(layout.levels, voxels, words).encode()
            self.data.append(np.frombuffer(header, np.uint8))
            self.data.finish()
        facts = sidecar.Sidecar.of(layout, voxels, nodes)
        self._output.create(".svdag" + sidecar.SUFFIX).write(facts.encode())


def _write_words(name: str, offset: int, words: Array) -> None:
    with open(name, "r+b") as file:
        file.seek(svdag.Header.FORMAT.size + words.itemsize * offset)
        file.write(words.data)
