"""Taichi itself, imported quietly, and the types of kernel arguments.

Only this module, `decorators`, `program` and `startup` reach into Taichi's internals.
"""

import os
from collections.abc import Iterator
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
    from taichi.lang.util import to_numpy_type as numpy_type
    from taichi.lang.util import to_taichi_type as taichi_type

__all__ = [
    "ASTTransformerContext",
    "F32s",
    "I32s",
    "I64s",
    "U64s",
    "Value",
    "impl",
    "is_arch_supported",
    "kernel_impl",
    "numpy_type",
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
Halves: Any = ti.types.vector(2, ti.i32)  # a wide number; see `bits.joined`
ivec3: Any = ti.types.vector(3, ti.i32)
lvec3: Any = ti.types.vector(3, ti.i64)
vec3: Any = ti.types.vector(3, ti.f32)


def plain_type(dtype: Any) -> Any:
    """Taichi's own object for a scalar type. Annotations are recognized by identity."""
    return getattr(ti, str(dtype))
