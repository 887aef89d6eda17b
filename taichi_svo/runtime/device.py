"""Kernels and arrays on the running back end.

On the CPU the arrays are NumPy's, which kernels use in place. On a GPU they are Taichi arrays that
may be longer than asked for, so every kernel takes its counts as arguments. All are flat.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import BackendError
from taichi_svo.runtime import cuda, kernels
from taichi_svo.runtime.decorators import Kernel
from taichi_svo.runtime.guard import MappingGuard
from taichi_svo.runtime.language import I32s, ti
from taichi_svo.runtime.saved.library import Library
from taichi_svo.runtime.saved.loader import KernelName

P = ParamSpec("P")
R = TypeVar("R")
E = TypeVar("E", bound=np.generic)

_MAX_ELEMENTS = 2**31 - 1  # Taichi indexes arrays with 32-bit integers.
_MAX_SHADER_BYTES = 2**31 - 1  # Vulkan and Metal shaders also compute byte offsets in 32 bits.

# The last two are Taichi's own words for a lack of memory.
_CUDA_FAILURE = re.compile(
    r"(?P<code>CUDA_ERROR_\w+)|Out of CUDA pre-allocated memory|total_prealloc_size <= total_mem"
)


class DeviceError(BackendError):
    """A GPU failed in the middle of some work."""


class Device:
    """One Taichi runtime, with whatever this package keeps alive in it."""

    def __init__(self, arch: str, sparse: bool) -> None:
        self.arch = arch
        self.sparse = sparse  # whether to use sparse SNodes
        self.is_cpu = arch == "cpu"
        self.passed: set[str] = set()  # the families of the self-check that it has passed
        self.field_trees = 1  # It counts ours, and the empty one that Taichi starts with.
        self.guard = MappingGuard(active=arch == "vulkan")
        self.on_loss: Callable[[], None] = lambda: None  # The runtime's starter sets this.
        self._residents: dict[object, Any] = {}

    @contextmanager
    def in_use(self) -> Iterator["Device"]:
        """Wrap one thread's use of the device, and turn known failures into our errors."""
        try:
            with cuda.current_context() if self.arch == "cuda" else nullcontext():
                yield self
        except RuntimeError as error:
            if "main_thread_id_" in str(error):
                raise BackendError(
                    "Taichi makes fields only on the thread that started it. Call to_device() "
                    "there, and build once there before other threads do."
                ) from error
            if not (failure := _CUDA_FAILURE.search(str(error))):
                raise
            code = failure["code"] or "CUDA_ERROR_OUT_OF_MEMORY"
            is_lost = self.arch == "cuda" and cuda.check_for_loss()
            if is_lost:
                self.on_loss()
            remedy = "Use --arch cpu" if is_lost else "Lower the memory limit, or use --arch cpu"
            raise DeviceError(f"The CUDA driver reports {code}. {remedy}.") from error

    def launch(self, kernel: Kernel[P, R], /, *arguments: P.args, **keywords: P.kwargs) -> R:
        return cast(R, kernel.for_taichi(*kernel.in_order(*arguments, **keywords)))

    def resident(self, make: Callable[[], R]) -> R:
        """Return an object with fields, made once and shared by all builds in this runtime."""
        if make not in self._residents:
            self.field_trees += 1  # Taichi counts it even if there is no memory for it.
            self._residents[make] = make()
        return cast(R, self._residents[make])

    def twin(self) -> "Device | None":
        """Return a device on which another thread can run kernels at the same time, or None."""
        return None

    def max_length(self, dtype: DTypeLike) -> int:
        if self.arch in ("cpu", "cuda"):
            return _MAX_ELEMENTS
        return _MAX_SHADER_BYTES // np.dtype(dtype).itemsize

    def check_length(self, count: int, dtype: DTypeLike) -> None:
        if count > self.max_length(dtype):
            raise BackendError(
                f"An array of {count:,} elements is more than {self.arch} can index. "
                "Use a smaller grid or memory limit."
            )

    def empty(self, count: int, dtype: type[E]) -> NDArray[E]:
        self.check_length(count, dtype)
        if self.is_cpu:
            return np.empty(max(count, 1), dtype)
        from taichi_svo.runtime.device_array import DeviceNdarray
        from taichi_svo.runtime.program import element_type

        return cast(NDArray[E], DeviceNdarray(element_type(dtype), (max(count, 1),)))

    def fill(self, array: I32s, count: int, value: int) -> I32s:
        """Set the first elements of an array, and return it."""
        if self.is_cpu:
            array[:count] = value
        else:
            self.launch(kernels.fill, array, count, value)
        return array

    def copy(self, source: NDArray[E], target: NDArray[E], count: int) -> None:
        """Copy the first elements of a host or device array into another."""
        if source is target or not count:
            return
        if self.is_cpu:
            target[:count] = source[:count]
        else:
            self.launch(kernels.copy, source, target, count)

    def upload(
        self, array: NDArray[E], allocate: Callable[[int, type[E]], NDArray[E]] | None = None
    ) -> NDArray[E]:
        """Return a host array flattened for kernels to read. A GPU gets an allocated copy."""
        self.check_length(array.size, array.dtype)
        if self.is_cpu and array.size:
            return np.ascontiguousarray(array).reshape(-1)
        # CUDA copies every host array back after a launch, so it has to be writable.
        flat: Array = np.require(array, requirements=["C", "W"]).reshape(-1)
        target = (allocate or self.empty)(flat.size, array.dtype.type)
        self.copy(flat, target, flat.size)
        return target

    def download(self, array: Array, count: int, dtype: type[E]) -> NDArray[E]:
        """Return the first elements of a device array as a new host array."""
        result = np.empty(count, dtype)
        self.copy(array, result, count)
        return result

    def view(self, array: Array, count: int, dtype: type[E]) -> NDArray[E]:
        """Do as `download` does, but without a copy if the array is on the host already."""
        return array[:count] if self.is_cpu else self.download(array, count, dtype)

    def wait(self) -> None:
        """Return when the kernels launched so far have run."""
        if not self.is_cpu:
            ti.sync()


class SavedDevice(Device):
    """The CPU, with kernels that were compiled ahead of time. It needs no Taichi program."""

    def __init__(self, library: Library) -> None:
        super().__init__("cpu", sparse=True)
        self._library = library

    def launch(self, kernel: Kernel[P, R], /, *arguments: P.args, **keywords: P.kwargs) -> R:
        saved = self._library.kernel(KernelName(kernel.module, kernel.name))
        saved(*kernel.in_order(*arguments, **keywords))
        return cast(R, None)

    def twin(self) -> Device:
        return saved_device(self._library.twin)

    def resident(self, make: Callable[[], R]) -> R:
        """Return None as a placeholder, since the fields are built into the saved kernels."""
        return cast(R, None)


@cache
def saved_device(library: Library) -> Device:
    """Return a library's device, the same each time so that what a tree keeps on it stays valid."""
    return SavedDevice(library)
