"""The part of Taichi's C API (``taichi_core.h``, ``taichi_cpu.h``) that runs saved CPU kernels."""

import ctypes
import os
from collections.abc import Sequence
from ctypes import c_char_p, c_float, c_int32, c_size_t, c_uint32, c_uint64, c_void_p
from importlib.util import find_spec
from threading import Lock
from typing import Any

from taichi_svo.core.errors import BackendError

# The kinds of a kernel's parameters. Any other kind is an array, and names its NumPy type.
INTEGER, FLOAT, INTEGERS, FLOATS, BUILT_IN = "integer", "real", "integers", "reals", "built in"

_X64 = 4
_I32_ARGUMENT, _F32_ARGUMENT, _ARRAY_ARGUMENT, _TENSOR_ARGUMENT = 0, 1, 2, 5
_F32, _I32 = 1, 5
_FUNCTIONS: dict[str, tuple[Any, ...]] = {  # the result, then the arguments
    "ti_create_runtime": (c_void_p, c_uint32, c_uint32),
    "ti_load_aot_module": (c_void_p, c_void_p, c_char_p),
    "ti_get_aot_module_kernel": (c_void_p, c_void_p, c_char_p),
    "ti_import_cpu_memory": (c_void_p, c_void_p, c_void_p, c_size_t),
    "ti_launch_kernel": (None, c_void_p, c_void_p, c_uint32, c_void_p),
    "ti_get_last_error": (c_int32, c_void_p, c_void_p),
    "ti_set_last_error": (None, c_int32, c_char_p),
}


class _Shape(ctypes.Structure):
    _fields_ = (("rank", c_uint32), ("sizes", c_uint32 * 16))


class _Array(ctypes.Structure):
    _fields_ = (("memory", c_void_p), ("shape", _Shape), ("cell", _Shape), ("type", c_uint32))


class _Elements(ctypes.Union):
    _fields_ = ((INTEGERS, c_int32 * 32), (FLOATS, c_float * 32), ("alignment", c_uint64))


class _Contents(ctypes.Structure):
    _fields_ = (("length", c_uint32), ("elements", _Elements))


class _Tensor(ctypes.Structure):
    _fields_ = (("type", c_uint32), ("contents", _Contents))


class _Value(ctypes.Union):
    _fields_ = ((INTEGER, c_int32), (FLOAT, c_float), ("array", _Array), ("tensor", _Tensor))


class _Argument(ctypes.Structure):
    _fields_ = (("type", c_uint32), ("value", _Value))


class CRuntime:
    """Raises OSError if Taichi was installed without the library. Calls take turns."""

    def __init__(self) -> None:
        spec = find_spec("taichi")
        folder = os.path.join(os.path.dirname((spec and spec.origin) or ""), "_lib", "c_api")
        self.library_path = os.path.abspath(os.path.join(folder, "lib", "libtaichi_c_api.so"))
        self._library = ctypes.CDLL(self.library_path)
        for name, (result, *arguments) in _FUNCTIONS.items():
            function = getattr(self._library, name)
            function.restype, function.argtypes = result, arguments
        os.putenv("TI_LIB_DIR", os.path.join(folder, "runtime"))
        self._turn = Lock()
        # Each module keeps its own list of kernels, so others can run while that one grows.
        self._module_turns: dict[int, Lock] = {}
        self._handle: int | None = None
        self._memory: dict[int, int] = {}

    def start(self) -> None:
        if self._handle is None:
            self._handle = self._call("ti_create_runtime", _X64, 0)

    def open(self, folder: str) -> int:
        """Allocate the fields of a saved module, and return its handle."""
        module: int = self._call("ti_load_aot_module", self._handle, os.fsencode(folder))
        self._module_turns[module] = Lock()
        return module

    def kernel(self, module: int, name: str, kinds: Sequence[str]) -> "SavedKernel":
        """Load a kernel. The folder of its module must be there."""
        with self._module_turns[module]:
            handle = self._call_at_once("ti_get_aot_module_kernel", module, name.encode())
        return SavedKernel(self, module, handle, kinds)

    def memory_of(self, array: Any) -> int:
        """Handles cannot be freed, but all that one holds is the address."""
        address = array.ctypes.data
        if address not in self._memory:
            self._memory[address] = self._call("ti_import_cpu_memory", self._handle, address, 0)
        return self._memory[address]

    def launch(self, module: int, kernel: int, arguments: "ctypes.Array[_Argument]") -> None:
        with self._module_turns[module]:
            self._call("ti_launch_kernel", self._handle, kernel, len(arguments), arguments)

    def _call(self, name: str, *arguments: object) -> Any:
        with self._turn:
            return self._call_at_once(name, *arguments)

    def _call_at_once(self, name: str, *arguments: object) -> Any:
        library = self._library
        result = getattr(library, name)(*arguments)
        if library.ti_get_last_error(None, None):
            message = ctypes.create_string_buffer(1024)
            library.ti_get_last_error(ctypes.byref(c_uint64(len(message))), message)
            library.ti_set_last_error(0, None)
            raise BackendError(
                f"Taichi's C runtime failed ({message.value.decode(errors='replace')}). "
                "Set TAICHI_SVO_AOT=0 to do without it."
            )
        return result


class SavedKernel:
    """Called like the kernel that it was saved from. Template arguments are built in already."""

    def __init__(self, runtime: CRuntime, module: int, handle: int, kinds: Sequence[str]) -> None:
        self._runtime, self._module, self._handle, self._kinds = runtime, module, handle, kinds
        self._arguments_type = _Argument * sum(kind != BUILT_IN for kind in kinds)

    def __call__(self, *values: Any) -> None:
        passed = (pair for pair in zip(self._kinds, values, strict=True) if pair[0] != BUILT_IN)
        arguments = self._arguments_type()
        for argument, (kind, value) in zip(arguments, passed, strict=True):
            if kind == INTEGER:
                if not -(2**31) <= value < 2**31:  # ctypes would wrap it
                    raise OverflowError(f"The kernel takes a 32-bit integer, not {value}.")
                argument.type, argument.value.integer = _I32_ARGUMENT, value
            elif kind == FLOAT:
                argument.type, argument.value.real = _F32_ARGUMENT, value
            elif kind in (INTEGERS, FLOATS):
                value = value.ravel().tolist() if hasattr(value, "ravel") else value
                argument.type, tensor = _TENSOR_ARGUMENT, argument.value.tensor
                tensor.type, tensor.contents.length = _F32 if kind == FLOATS else _I32, len(value)
                getattr(tensor.contents.elements, kind)[: len(value)] = value
            elif value.dtype == kind and value.flags.c_contiguous:
                argument.type, array = _ARRAY_ARGUMENT, argument.value.array
                array.memory = self._runtime.memory_of(value)
                array.shape.rank, array.shape.sizes[0] = 1, value.size
            else:
                raise TypeError(f"The kernel takes a contiguous array of {kind}.")
        self._runtime.launch(self._module, self._handle, arguments)
