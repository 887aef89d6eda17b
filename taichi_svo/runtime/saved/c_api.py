"""The part of Taichi's C API (``taichi_core.h``, ``taichi_cpu.h``) that runs saved CPU kernels."""

import ctypes
import os
from collections.abc import Sequence
from ctypes import c_char_p, c_int32, c_size_t, c_uint32, c_uint64, c_void_p
from importlib.util import find_spec
from struct import Struct, pack_into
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


# A TiArgument has its type, 4 bytes of padding, and then a union of these and other members.
_ARGUMENT_BYTES = 160
_PACK_INTEGER, _PACK_FLOAT = Struct("=I4xi").pack_into, Struct("@I4xf").pack_into
_PACK_ARRAY = Struct("=I4xQII").pack_into  # its memory, its rank and its length
_TENSOR = "@I4xI4xI4x"  # The elements follow their type and their number.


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

    def launch(self, module: int, kernel: int, count: int, arguments: object) -> None:
        with self._module_turns[module]:
            self._call("ti_launch_kernel", self._handle, kernel, count, arguments)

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
        self._runtime, self._module, self._handle = runtime, module, handle
        self._passed = [(place, kind) for place, kind in enumerate(kinds) if kind != BUILT_IN]

    def __call__(self, *values: Any) -> None:
        arguments = ctypes.create_string_buffer(_ARGUMENT_BYTES * len(self._passed))
        for number, (place, kind) in enumerate(self._passed):
            value, at = values[place], _ARGUMENT_BYTES * number
            if kind not in (INTEGER, FLOAT, INTEGERS, FLOATS):
                if value.dtype != kind or not value.flags.c_contiguous:
                    raise TypeError(f"The kernel takes a contiguous array of {kind}.")
                memory = self._runtime.memory_of(value)
                _PACK_ARRAY(arguments, at, _ARRAY_ARGUMENT, memory, 1, value.size)
            elif kind == INTEGER:
                if not -(2**31) <= value < 2**31:
                    raise OverflowError(f"The kernel takes a 32-bit integer, not {value}.")
                _PACK_INTEGER(arguments, at, _I32_ARGUMENT, value)
            elif kind == FLOAT:
                _PACK_FLOAT(arguments, at, _F32_ARGUMENT, value)
            else:
                value = value.ravel().tolist() if hasattr(value, "ravel") else value
                element, code = (_F32, "f") if kind == FLOATS else (_I32, "i")
                layout = f"{_TENSOR}{len(value)}{code}"
                pack_into(layout, arguments, at, _TENSOR_ARGUMENT, element, len(value), *value)
        self._runtime.launch(self._module, self._handle, len(self._passed), arguments)
