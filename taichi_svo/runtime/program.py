"""The running Taichi program: which it is, and the fields and arrays that we keep in it."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from taichi_svo.runtime.internals import impl, taichi, to_taichi_type


def current_runtime() -> object | None:
    """Return an object that identifies the running Taichi program, or None before ``ti.init``."""
    runtime: Any = impl.get_runtime()
    return None if runtime.prog is None else runtime


def current_arch() -> str:
    name = str(impl.current_cfg().arch.name)
    return "cpu" if name in ("x64", "arm64") else name


def element_type(dtype: DTypeLike) -> Any:
    """Return Taichi's type for one of NumPy's."""
    return to_taichi_type(np.dtype(dtype))


def first_index(field: Any) -> tuple[int, ...]:
    """Return the index of a field's or an array's first cell, which an offset makes non-zero."""
    offset = tuple(field.snode.ptr.offset) if isinstance(field, taichi.Field) else ()
    return offset or (0,) * len(field.shape)


def field_trees() -> int:
    """Count the groups of fields that anybody has made in the program, and any being made."""
    runtime = impl.get_runtime()
    return int(runtime.prog.get_snode_tree_size()) + (not impl._root_fb.empty)


def is_sparse(field: Any) -> bool:
    snode = field.snode.ptr if isinstance(field, taichi.Field) else None
    while snode is not None and snode.type.name in ("place", "dense", "root"):
        snode = snode.parent
    return snode is not None


def take_fields_builder() -> Any:
    """Return the empty builder behind ``ti.root``. Place fields, then call `finalize_fields`.

    Taichi assumes that the SNodes of a tree are numbered without gaps. A builder of our own would
    leave one in ``ti.root``, and the host's next loop over a sparse field would crash.
    """
    impl.get_runtime().materialize()
    return impl._root_fb


def finalize_fields(builder: Any) -> Callable[[], None]:
    """Make the builder's SNode tree, and return what destroys it. ``ti.root`` starts afresh."""
    tree, runtime = builder.finalize(), current_runtime()
    impl._root_fb = taichi.FieldsBuilder()
    tree.prog = None  # Otherwise it would keep the program's memory after ``ti.reset()``.

    def destroy() -> None:
        if current_runtime() is runtime and not tree.destroyed:
            tree.prog = impl.get_runtime().prog
            tree.destroy()
            tree.prog = None

    return destroy


def abandon() -> None:
    """Never end the program. Taichi does that in a destructor, where an error aborts the process.

    It allows one program at a time, so no other can follow one that has not been finalized.
    """
    runtime = impl.get_runtime()
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(runtime.prog))
    runtime.prog = None


def new_aot_module() -> Any:
    """Return an AOT module. Each finalizes ``ti.root``, which works once, so that is renewed."""
    module = taichi.aot.Module()
    impl._root_fb = taichi.FieldsBuilder()
    return module
