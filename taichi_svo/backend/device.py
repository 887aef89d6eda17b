"""Arrays and kernels on the running back end.

On the CPU the arrays are NumPy's, which kernels use in place. On a GPU they are Taichi arrays that
may be longer than asked for, so every kernel takes its counts as arguments. All are flat.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from taichi_svo.arrays import Array
from taichi_svo.backend.guard import MappingGuard
from taichi_svo.chunks import Chunk
from taichi_svo.errors import BackendError

DeviceArray: TypeAlias = Any

_MAX_ELEMENTS = 2**31 - 1  # Taichi indexes arrays with 32-bit integers
_MAX_SHADER_BYTES = 2**31 - 1  # and its Vulkan and Metal shaders compute byte offsets in them


class Device:
    """One Taichi runtime, with whatever this package keeps alive in it."""

    def __init__(self, arch: str, sparse: bool) -> None:
        self.arch = arch
        self.sparse = sparse
        self.is_cpu = arch == "cpu"
        # A large triangle is cut into tiles of this height, one for each thread.
        self.tile_height = 7 if self.is_cpu else 4
        self.block_span = 64 if self.is_cpu else 1  # blocks of the store that one thread reads
        self.checked = False  # against a reference computed on the host
        self.guard = MappingGuard(active=arch == "vulkan")
        self._store: object = None

    def kernels(self, name: str) -> Any:
        """The kernels and integer constants of a module of `kernels`."""
        return import_module(f"taichi_svo.kernels.{name}")

    def store(self) -> object:
        """The bit grid of one partition, which all builds in this runtime share."""
        if self._store is None:
            stores = self.kernels("stores")
            self._store = stores.SparseStore() if self.sparse else stores.PortableStore()
        return self._store

    def max_length(self, dtype: DTypeLike) -> int:
        if self.arch in ("cpu", "cuda"):
            return _MAX_ELEMENTS
        return _MAX_SHADER_BYTES // np.dtype(dtype).itemsize

    def empty(self, count: int, dtype: DTypeLike) -> DeviceArray:
        self.check_length(count, dtype)
        if self.is_cpu:
            return np.empty(max(count, 1), dtype)
        element = self.kernels("runtime").taichi_type(np.dtype(dtype))
        return self.kernels("program").DeviceNdarray(element, (max(count, 1),))

    def filled(self, count: int, value: int) -> DeviceArray:
        array = self.empty(count, np.int32)
        self.fill(array, count, value)
        return array

    def fill(self, array: DeviceArray, count: int, value: int) -> None:
        if self.is_cpu:
            array[:count] = value
        else:
            self.kernels("scan").fill(array, count, value)

    def copy(self, source: DeviceArray, target: DeviceArray, count: int) -> None:
        """Copy the first elements of a host or device array into another."""
        if source is target or not count:
            return
        if self.is_cpu:
            target[:count] = source[:count]
        else:
            self.kernels("scan").copy(source, target, count)

    def upload(self, array: Array, scratch: "Scratch | None" = None, name: str = "") -> DeviceArray:
        """A host array for kernels to read, flattened. A GPU reuses the named scratch array."""
        self.check_length(array.size, array.dtype)
        if self.is_cpu and array.size:
            return np.ascontiguousarray(array).reshape(-1)
        # CUDA copies every host array back after a launch, so it has to be writable.
        flat = np.require(array, requirements=["C", "W"]).reshape(-1)
        dtype = flat.dtype
        target = scratch.get(name, flat.size, dtype) if scratch else self.empty(flat.size, dtype)
        self.copy(flat, target, flat.size)
        return target

    def download(self, array: DeviceArray, count: int, dtype: DTypeLike) -> Array:
        result = np.empty(count, dtype)
        self.copy(array, result, count)
        return result

    def wait(self) -> None:
        """Return when the kernels launched so far have run."""
        self.kernels("runtime").ti.sync()

    def check_length(self, count: int, dtype: DTypeLike) -> None:
        if count > self.max_length(dtype):
            raise BackendError(
                f"An array of {count:,} elements is more than {self.arch} can index. "
                "Use a smaller grid or memory limit."
            )


class SavedDevice(Device):
    """The CPU, with the modules that were compiled ahead of time. It needs no Taichi program."""

    def __init__(self, modules: Mapping[str, object]) -> None:
        super().__init__("cpu", sparse=True)
        self._modules = modules

    def kernels(self, name: str) -> Any:
        return self._modules[name]

    def store(self) -> object:
        """None: it is built into the kernels."""


class Scratch:
    """Named device arrays that grow on demand and are reused from chunk to chunk."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self._arrays: dict[str, DeviceArray] = {}

    def get(self, name: str, count: int, dtype: DTypeLike = np.int32) -> DeviceArray:
        """An array of at least ``count`` elements, whose content is undefined."""
        if name not in self._arrays or self._arrays[name].shape[0] < count:
            self._arrays.pop(name, None)
            self._arrays[name] = self.device.empty(count + count // 4, dtype)
        return self._arrays[name]

    def upload(self, name: str, array: Array) -> DeviceArray:
        return self.device.upload(array, self, name)

    def stand_in(self, name: str, host: Array) -> DeviceArray:
        """Where kernels write what `Device.copy` then brings to ``host``: itself on the CPU."""
        return host if self.device.is_cpu else self.get(name, len(host), host.dtype)

    def scan(self, values: DeviceArray, count: int, probe: int = 0) -> tuple[int, int]:
        """Exclusive prefix sums in place, over ``count + 1`` entries: (that at probe, total)."""
        if self.device.is_cpu:  # faster than a kernel there, and nothing to compile
            np.cumsum(values[:count], out=values[1 : count + 1], dtype=np.int32)
            values[0] = 0
            return int(values[probe]), int(values[count])
        scan = self.device.kernels("scan")
        sums = self.get("scan", scan.scan_scratch_size(count))
        self.device.guard.check()
        at_probe, total = scan.exclusive_scan(values, count, sums, probe)
        return int(at_probe), int(total)


@dataclass(kw_only=True)
class DeviceChunk(Chunk):
    """A chunk in flat device arrays, which are overwritten when the next one is made."""

    device: Device
    brick_count: int

    @classmethod
    def of(cls, chunk: Chunk, scratch: Scratch) -> "DeviceChunk":
        if isinstance(chunk, cls):
            return chunk
        return cls(
            chunk.cell,
            scratch.upload("chunk keys", chunk.keys),
            scratch.upload("chunk masks", chunk.masks),
            chunk.voxel_count,
            None if chunk.payload is None else scratch.upload("chunk payload", chunk.payload),
            device=scratch.device,
            brick_count=len(chunk.keys),
        )

    def on_host(self) -> Chunk:
        download, voxels = self.device.download, self.voxel_count
        keys = download(self.keys, self.brick_count, np.int64)
        chunk = Chunk(self.cell, keys, download(self.masks, self.brick_count, np.uint64), voxels)
        if self.payload is not None:
            chunk.payload = download(self.payload, 6 * voxels, np.float32).reshape(-1, 6)
        if self.triangles is not None:
            chunk.triangles = download(self.triangles, voxels, np.int64)
        return chunk
