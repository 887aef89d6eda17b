"""What kernels are written with: ``ti``, and types that both mypy and Taichi understand.

Nothing here imports Taichi before a kernel is translated. So host code can import kernel modules
freely, even in a process that only ever runs saved kernels.

Each type is an ordinary Python type, by which mypy checks every launch, with a note from which
`translation` makes Taichi's own annotation. A parameter of any other type, such as a field or a
function, is a *template*: it is passed by reference while the kernel is translated.
"""

from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray


class _TaichiOnDemand:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools such as doctest probe every global for these.
            raise AttributeError(name)
        from taichi_svo.runtime.internals import taichi

        return getattr(taichi, name)


ti: Any = _TaichiOnDemand()


@dataclass(frozen=True)
class Numbers:
    """A scalar, vector or matrix passed by value. ``element`` is Taichi's name of the type."""

    element: str
    shape: tuple[int, ...] = ()


@dataclass(frozen=True)
class Buffer:
    """An array passed by reference, of this NumPy type or of any if that is None."""

    element: str | None
    dimensions: int | None = 1


# A scalar argument or result is cast to its type. A vector never is.
i32: TypeAlias = Annotated[int, Numbers("i32")]
i64: TypeAlias = Annotated[int, Numbers("i64")]
u32: TypeAlias = Annotated[int, Numbers("u32")]
u64: TypeAlias = Annotated[int, Numbers("u64")]
f32: TypeAlias = Annotated[float, Numbers("f32")]
f64: TypeAlias = Annotated[float, Numbers("f64")]  # Metal lacks this type.
u1: TypeAlias = Annotated[bool, Numbers("u1")]
Flag: TypeAlias = Annotated[bool, Numbers("i32")]  # It is 0 or 1, so it can be a factor.

# Taichi's vectors have no static type: a tuple at a launch, an expression within a kernel.
IVec2: TypeAlias = Annotated[Any, Numbers("i32", (2,))]
IVec3: TypeAlias = Annotated[Any, Numbers("i32", (3,))]
LVec3: TypeAlias = Annotated[Any, Numbers("i64", (3,))]
Vec2: TypeAlias = Annotated[Any, Numbers("f32", (2,))]
Vec3: TypeAlias = Annotated[Any, Numbers("f32", (3,))]
Vector: TypeAlias = Any  # of any length and type, by reference
Field: TypeAlias = Any  # a ``ti.field``, or an array that is indexed like one
# This is a number as `core.arrays.halves` cuts it, since saved kernels take only 32 bits.
Halves: TypeAlias = Annotated[tuple[int, int], Numbers("i32", (2,))]

# These are flat arrays. On a GPU they are Taichi's, which the host reads by `Device.download`.
I32s: TypeAlias = Annotated[NDArray[np.int32], Buffer("int32")]
I64s: TypeAlias = Annotated[NDArray[np.int64], Buffer("int64")]
U64s: TypeAlias = Annotated[NDArray[np.uint64], Buffer("uint64")]
F32s: TypeAlias = Annotated[NDArray[np.float32], Buffer("float32")]
U8s: TypeAlias = Annotated[NDArray[np.uint8], Buffer("uint8")]  # This, U16s and F64s are CPU-only.
U16s: TypeAlias = Annotated[NDArray[np.uint16], Buffer("uint16")]
F64s: TypeAlias = Annotated[NDArray[np.float64], Buffer("float64")]
FlatArray: TypeAlias = Annotated[NDArray[Any], Buffer(None)]
UsersArray: TypeAlias = Annotated[Any, Buffer(None, dimensions=None)]


def note_of(annotation: object) -> Numbers | Buffer | None:
    """Return what Taichi is to be told of a parameter's type, or None for a template."""
    note: Numbers | Buffer | None = getattr(annotation, "__metadata__", [None])[0]
    return note
