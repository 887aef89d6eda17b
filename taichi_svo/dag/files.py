"""The files of an .svdag."""

from typing import TYPE_CHECKING

import numpy as np

from taichi_svo.budget import Budget
from taichi_svo.chunks import Layout
from taichi_svo.dag.tiers import Generation
from taichi_svo.formats.trees import sidecar, svdag
from taichi_svo.storage.publish import Output

if TYPE_CHECKING:
    from taichi_svo.backend.device import Device


class DagFiles:
    """Payloads are appended to `data` before `finish`."""

    def __init__(self, output: Output, layout: Layout, budget: Budget) -> None:
        self._output, self._layout, self._budget = output, layout, budget
        self.data = output.stream(svdag.DATA_SUFFIX) if layout.payload else None
        if self.data is None:
            output.remove(svdag.DATA_SUFFIX)
        else:
            self.data.seek(svdag.DataHeader.FORMAT.size)

    def finish(self, device: "Device", generations: list[Generation], voxels: int) -> None:
        from taichi_svo.dag.assemble import write_dag

        layout, file = self._layout, self._output.create()
        file.seek(svdag.Header.FORMAT.size)
        nodes, words = write_dag(
            device, layout.depth, self._budget, generations, lambda part: file.write(part.data)
        )
        file.seek(0)
        file.write(svdag.Header(layout.cube, layout.depth, nodes, words).encode())
        if self.data is not None:
            self.data.seek(0)
            header = svdag.DataHeader(layout.levels, voxels, words).encode()
            self.data.append(np.frombuffer(header, np.uint8))
            self.data.finish()
        facts = sidecar.Sidecar.of(layout, voxels, nodes)
        self._output.create(".svdag" + sidecar.SUFFIX).write(facts.encode())
