"""The files of an .svdag."""

import numpy as np

from taichi_svo.chunks import Layout
from taichi_svo.formats.trees import sidecar, svdag
from taichi_svo.storage.publish import Output


class DagFiles:
    """Before `finish`, the words go into the file `name` and the payloads into `data`."""

    def __init__(self, output: Output, layout: Layout) -> None:
        self._output, self._layout, self._file = output, layout, output.create()
        self.name = self._file.name
        self.data = output.stream(svdag.DATA_SUFFIX) if layout.payload else None
        if self.data is None:
            output.remove(svdag.DATA_SUFFIX)
        else:
            self.data.seek(svdag.DataHeader.FORMAT.size)

    def finish(self, nodes: int, words: int, voxels: int) -> None:
        layout, file = self._layout, self._file
        file.write(svdag.Header(layout.cube, layout.depth, nodes, words).encode())
        if self.data is not None:
            self.data.seek(0)
            header = svdag.DataHeader(layout.levels, voxels, words).encode()
            self.data.append(np.frombuffer(header, np.uint8))
            self.data.finish()
        facts = sidecar.Sidecar.of(layout, voxels, nodes)
        self._output.create(".svdag" + sidecar.SUFFIX).write(facts.encode())
