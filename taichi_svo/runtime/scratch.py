"""Device arrays that are reused from chunk to chunk."""

from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from taichi_svo.core.arrays import Array
from taichi_svo.runtime import kernels
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.language import I32s

E = TypeVar("E", bound=np.generic)


class Sums(NamedTuple):
    before_probe: int
    total: int


class Scratch:
    """Named device arrays that grow on demand."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self._arrays: dict[str, Array] = {}

    def get(self, name: str, count: int, dtype: type[E]) -> NDArray[E]:
        """Return an array of at least ``count`` elements, whose content is undefined."""
        if name not in self._arrays or self._arrays[name].shape[0] < count:
            self._arrays.pop(name, None)
            self._arrays[name] = self.device.empty(count + count // 4, dtype)
        return self._arrays[name]

    def ints(self, name: str, count: int) -> I32s:
        return self.get(name, count, np.int32)

    def filled(self, name: str, count: int, value: int) -> I32s:
        return self.device.fill(self.ints(name, count), count, value)

    def upload(self, name: str, array: NDArray[E]) -> NDArray[E]:
        return self.device.upload(array, partial(self.get, name))

    def stand_in(self, name: str, host: NDArray[E]) -> NDArray[E]:
        """Return the array to write and then `Device.copy` to ``host``: itself on the CPU."""
        return host if self.device.is_cpu else self.get(name, len(host), host.dtype.type)

    def scan(self, values: I32s, count: int, probe: int = 0) -> Sums:
        """Replace ``count + 1`` entries by the sum of those before each: 3 1 2 ? gives 0 3 4 6."""
        if self.device.is_cpu:  # NumPy is faster there, and needs no compiling.
            np.cumsum(values[:count], out=values[1 : count + 1], dtype=np.int32)
            values[0] = 0
            return Sums(int(values[probe]), int(values[count]))
        sums = self.ints("scan", kernels.scan_scratch_size(count))
        self.device.guard.check()
        before_probe, total = self.device.launch(kernels.exclusive_scan, values, count, sums, probe)
        return Sums(int(before_probe), int(total))
