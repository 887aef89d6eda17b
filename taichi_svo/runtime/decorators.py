"""`kernel`, `func` and `record`: Taichi's decorators, put off until a kernel is translated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, wraps
from types import ModuleType
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar

from taichi_svo.runtime.language import note_of

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")


class Kernel(Generic[P, R]):
    """A kernel's source and parameters. `Device.launch` runs it."""

    def __init__(self, function: Callable[P, R]) -> None:
        self.function, self.name, self.module = function, function.__name__, function.__module__
        annotations = function.__annotations__.items()
        self.parameters = {name: note_of(kind) for name, kind in annotations if name != "return"}

    def in_order(self, *arguments: P.args, **keywords: P.kwargs) -> list[Any]:
        """The arguments of a launch, by position."""
        names = list(self.parameters)[len(arguments) :]
        if keywords.keys() != set(names):
            raise TypeError(f"{self.name} takes {list(self.parameters)}, not {list(keywords)}.")
        return [*arguments, *(keywords[name] for name in names)]

    @cached_property
    def for_taichi(self) -> Any:
        """What ``ti.kernel`` makes of it."""
        from taichi_svo.runtime import internals

        return internals.as_kernel(self.function)


def kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """``ti.kernel``, for a function annotated with the types of `language`."""
    return Kernel(function)


def kernels_in(module: ModuleType) -> list[Kernel[..., Any]]:
    return [member for member in vars(module).values() if isinstance(member, Kernel)]


def func(function: Callable[P, R]) -> Callable[P, R]:
    """``ti.func``, for a function or a record's method annotated with the types of `language`."""

    @cache
    def for_taichi() -> Callable[P, R]:
        from taichi_svo.runtime import internals

        return internals.as_func(function)

    @wraps(function)
    def inline(*arguments: P.args, **keywords: P.kwargs) -> R:
        return for_taichi()(*arguments, **keywords)

    return _callable_in_kernels(inline)


def public_func(function: Callable[P, R]) -> Callable[P, R]:
    """`func` for users' kernels, whose default types may be wider than ours."""
    inline = func(function)

    @wraps(function)
    def inline_as_ours(*arguments: P.args, **keywords: P.kwargs) -> R:
        from taichi_svo.runtime import internals

        with internals.own_settings():
            return inline(*arguments, **keywords)

    return _callable_in_kernels(inline_as_ours)


def while_translating(function: Callable[P, R]) -> Callable[P, R]:
    """Plain Python that a kernel may call. It runs once, and its result is a constant there."""
    return _callable_in_kernels(function)


def holds_fields(cls: type[T]) -> type[T]:
    """``ti.data_oriented`` for a class without kernels: Taichi passes its objects as they are."""
    setattr(cls, "_data_oriented", True)  # noqa: B010
    return cls


if TYPE_CHECKING:
    from dataclasses import dataclass as record
else:

    def record(cls: type[T]) -> type[T]:
        """A dataclass that names a group of values within a kernel, and may have `func` methods.

        It exists only while the kernel is translated, so it costs nothing when that runs. It holds
        references, not copies: a variable must not change while a record of it is in use.
        """
        return _callable_in_kernels(holds_fields(dataclass(cls, repr=False, eq=False)))


def _callable_in_kernels(target: T) -> T:
    # Taichi warns of a call to anything that lacks this attribute, whatever its value.
    setattr(target, "_is_taichi_function", False)  # noqa: B010
    return target


__all__ = [
    "Kernel",
    "func",
    "holds_fields",
    "kernel",
    "kernels_in",
    "public_func",
    "record",
    "while_translating",
]
