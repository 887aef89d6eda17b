"""Taichi itself, imported quietly, and the decorator for this package's kernels.

Only this module and `startup` reach into Taichi's internals.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from taichi_svo.kernels import startup


@contextmanager
def environment(name: str, value: str | None) -> Iterator[None]:
    """Set or unset an environment variable for the length of a block."""
    previous = os.environ.pop(name, None)
    if value is not None:
        os.environ[name] = value
    try:
        yield
    finally:
        os.environ.pop(name, None)
        if previous is not None:
            os.environ[name] = previous


startup.name_the_import_machinery()
with environment("ENABLE_TAICHI_HEADER_PRINT", "0"):
    import taichi as ti
    from taichi.lang import impl, kernel_impl
    from taichi.lang.ast.ast_transformer_utils import ASTTransformerContext
    from taichi.lang.misc import is_arch_supported
    from taichi.lang.util import to_taichi_type as taichi_type

__all__ = [
    "F32s",
    "I32s",
    "I64s",
    "U64s",
    "Value",
    "is_arch_supported",
    "kernel",
    "taichi_type",
    "ti",
]

# A value inside a ti.func. Taichi casts a scalar argument (never a vector) to its annotation, so
# one that may be a scalar of any width, a vector, an array or a field is passed by reference.
Value: Any = ti.template()
I32s: Any = ti.types.ndarray(ti.i32, ndim=1)
I64s: Any = ti.types.ndarray(ti.i64, ndim=1)
U64s: Any = ti.types.ndarray(ti.u64, ndim=1)
F32s: Any = ti.types.ndarray(ti.f32, ndim=1)
ivec3: Any = ti.types.vector(3, ti.i32)
lvec3: Any = ti.types.vector(3, ti.i64)
vec3: Any = ti.types.vector(3, ti.f32)

# Called with a kernel's name just before Taichi translates it.
translation_listeners: list[Callable[[str], None]] = []


def kernel(function: Callable[..., Any]) -> Any:
    """``ti.kernel``, translated faster and regardless of a host program's settings."""
    wrapped = ti.kernel(function)
    primal = wrapped._primal
    materialize, launch = primal.materialize, primal.launch_kernel

    def translate(key: Any = None, args: Any = None, arg_features: Any = None) -> None:
        if key in primal.compiled_kernels:
            materialize(key, args, arg_features)
            return
        for listener in translation_listeners:
            listener(function.__name__)
        with (
            _own_settings(),
            # Taichi trips over the annotation `-> None`.
            _replaced(primal, return_type=primal.return_type or ()),
            _replaced(ASTTransformerContext, get_pos_info=startup.position),
            _replaced(kernel_impl, getsourcelines=startup.source_lines),
        ):
            materialize(key, args, arg_features)
        primal.launch_kernel = compile_and_launch

    def compile_and_launch(*arguments: Any) -> Any:
        with _own_settings():
            result = launch(*arguments)
        primal.launch_kernel = launch
        return result

    primal.materialize = translate
    return wrapped


@contextmanager
def _own_settings() -> Iterator[None]:
    """Hashes wrap on purpose, and payloads must round alike in every kernel and on the host."""
    types = {"default_ip": ti.i32, "default_fp": ti.f32}
    with (
        _replaced(impl.get_runtime(), short_circuit_operators=True, **types),
        _replaced(impl.current_cfg(), debug=False, fast_math=False, **types),
    ):
        yield


def untyped_func(function: Callable[..., Any]) -> Any:
    """``ti.func`` whose result is not cast: Taichi cannot do that for a tuple or a `Value`."""
    wrapped = ti.func(function)
    wrapped.func.return_type = None
    return wrapped


def public_func(function: Callable[..., Any]) -> Any:
    """`untyped_func` for users' kernels, whose default types may be wider than ours."""
    wrapped = untyped_func(function)
    inline = wrapped.func.__call__

    def inline_as_ours(*arguments: Any, **keywords: Any) -> Any:
        with _own_settings():
            return inline(*arguments, **keywords)

    wrapped.func.__call__ = inline_as_ours
    return wrapped


class DeviceNdarray(ti.ScalarNdarray):  # type: ignore[misc]
    """Vulkan and Metal never free an array that is dropped before the next synchronization."""

    def __del__(self, exiting: Callable[[], bool] = sys.is_finalizing) -> None:
        if not exiting() and getattr(self, "arr", None) is not None and current_runtime():
            ti.sync()
            super().__del__()


@contextmanager
def _replaced(owner: object, **values: object) -> Iterator[None]:
    # Copied, because Taichi hands out a live reference to a type that is a setting.
    previous = {name: _detached(getattr(owner, name)) for name in values}
    try:
        for name, value in values.items():
            setattr(owner, name, value)
        yield
    finally:
        for name, value in previous.items():
            setattr(owner, name, value)


def _detached(value: Any) -> Any:
    return plain_type(value) if isinstance(value, type(ti.i32)) else value


def plain_type(dtype: Any) -> Any:
    """Taichi's own object for a scalar type. Annotations are recognized by identity."""
    return getattr(ti, str(dtype))


def current_runtime() -> object | None:
    """An object that identifies the running Taichi program, or None before ``ti.init``."""
    runtime: Any = impl.get_runtime()
    return None if runtime.prog is None else runtime


def current_arch() -> str:
    name = str(impl.current_cfg().arch.name)
    return "cpu" if name in ("x64", "arm64") else name


def block_size(on_cpu: int) -> int:
    """Loop rounds handed out at once. Vulkan promises no more than 128 threads in a group."""
    return on_cpu if current_arch() == "cpu" else min(on_cpu, 128)


def take_fields_builder() -> Any:
    """The empty builder behind ``ti.root``. Place fields in it, then call `finalize_fields`.

    Taichi assumes that the SNodes of a tree are numbered without gaps. A builder of our own would
    leave one in ``ti.root``, and the host's next loop over a sparse field would crash.
    """
    impl.get_runtime().materialize()
    return impl._root_fb


def finalize_fields(builder: Any) -> Any:
    """The builder's SNode tree. ``ti.root`` starts afresh."""
    tree = builder.finalize()
    impl._root_fb = ti.FieldsBuilder()
    return tree
