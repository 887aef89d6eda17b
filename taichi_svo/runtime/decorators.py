"""`kernel`, `func` and `record`: Taichi's decorators, put off until a kernel is translated."""

import linecache
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass
from functools import cache, cached_property, wraps
from operator import attrgetter
from types import ModuleType, SimpleNamespace
from typing import TYPE_CHECKING, Any, Generic, ParamSpec, TypeVar

from taichi_svo.runtime.language import note_of

__all__ = ["record"]  # Type checkers see it as an import, which they would hide.

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")


class Kernel(Generic[P, R]):
    """A kernel's source and parameters. `Device.launch` runs it.

    A parameter may be a `record`. Taichi knows no such thing, so it is given each member as a
    parameter of its own, and the record is put together again within the kernel::

        def mark(region: Region, store): ...      is run by
        def mark(region__depth, region__corner, store):
            body(Region(region__depth, region__corner), store)
    """

    def __init__(self, function: Callable[P, R]) -> None:
        self.function, self.name, self.module = function, function.__name__, function.__module__
        self._declared = {k: kind for k, kind in function.__annotations__.items() if k != "return"}
        self._members = dict(_members(self._declared))
        self._getters = [attrgetter(path) for path in self._members]
        self.parameters = {_flat(path): note_of(kind) for path, kind in self._members.items()}

    def in_order(self, *arguments: P.args, **keywords: P.kwargs) -> list[Any]:
        """Return the values for `parameters`, given the arguments of a launch."""
        if keywords.keys() != set(list(self._declared)[len(arguments) :]):
            raise TypeError(f"{self.name} takes {list(self._declared)}, not {list(keywords)}.")
        given = SimpleNamespace(**dict(zip(self._declared, arguments, strict=False)), **keywords)
        return [member_of(given) for member_of in self._getters]

    @cached_property
    def for_taichi(self) -> Any:
        """The kernel as ``ti.kernel`` makes it, with any records flattened."""
        from taichi_svo.runtime import translation

        if self._members == self._declared:
            return translation.as_kernel(self.function)
        scope = {"body": translation.as_func(self.function, by_reference=True)}
        arguments = ", ".join(_assembled(*entry, scope) for entry in self._declared.items())
        source = f"def {self.name}({', '.join(self.parameters)}):\n    body({arguments})\n"
        file = f"<{self.module}.{self.name}>"  # Taichi reads the source under this name.
        linecache.cache[file] = len(source), None, source.splitlines(True), file
        exec(compile(source, file, "exec"), scope)
        scope[self.name].__annotations__ = {_flat(p): kind for p, kind in self._members.items()}
        return translation.as_kernel(scope[self.name])


def _members(declared: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the dotted path and the type of each value, going into records at any depth."""
    for path, kind in declared.items():
        if is_dataclass(kind):
            yield from _members({f"{path}.{field.name}": field.type for field in fields(kind)})
        else:
            yield path, kind


def _flat(path: str) -> str:
    return path.replace(".", "__")


def _assembled(path: str, kind: Any, scope: dict[str, Any]) -> str:
    """Return source text that builds a value from its members. Its classes enter the scope."""
    if not (isinstance(kind, type) and is_dataclass(kind)):
        return _flat(path)
    scope[kind.__name__] = kind
    members = (_assembled(f"{path}.{field.name}", field.type, scope) for field in fields(kind))
    return f"{kind.__name__}({', '.join(members)})"


def kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """Declare a ``ti.kernel`` from a function annotated with the types of `language`."""
    return Kernel(function)


def kernels_in(module: ModuleType) -> list[Kernel[..., Any]]:
    return [member for member in vars(module).values() if isinstance(member, Kernel)]


def func(function: Callable[P, R]) -> Callable[P, R]:
    """Declare a ``ti.func`` from a function or record method with the types of `language`."""

    @cache
    def for_taichi() -> Callable[P, R]:
        from taichi_svo.runtime import translation

        return translation.as_func(function)

    @wraps(function)
    def inline(*arguments: P.args, **keywords: P.kwargs) -> R:
        return for_taichi()(*arguments, **keywords)

    return _callable_in_kernels(inline)


def public_func(function: Callable[P, R]) -> Callable[P, R]:
    """Declare a `func` for users' kernels, whose default types may be wider than ours."""
    inline = func(function)

    @wraps(function)
    def inline_as_ours(*arguments: P.args, **keywords: P.kwargs) -> R:
        from taichi_svo.runtime import translation

        with translation.own_settings():
            return inline(*arguments, **keywords)

    return _callable_in_kernels(inline_as_ours)


def while_translating(function: Callable[P, R]) -> Callable[P, R]:
    """Let kernels call plain Python. It runs during translation, and its result is a constant."""
    return _callable_in_kernels(function)


def holds_fields(cls: type[T]) -> type[T]:
    """Mark a class without kernels as ``ti.data_oriented``, so its objects pass as they are."""
    setattr(cls, "_data_oriented", True)  # noqa: B010
    return cls


if TYPE_CHECKING:
    from dataclasses import dataclass as record
else:

    def record(cls: type[T]) -> type[T]:
        """Make a dataclass that groups values for kernels, and may have `func` methods.

        The host may pass one to a kernel. There it exists only during translation, and so costs
        nothing. It holds references: a variable must not change while a record of it is in use.
        """
        return _callable_in_kernels(holds_fields(dataclass(cls, repr=False, eq=False)))


def _callable_in_kernels(target: T) -> T:
    # Taichi warns of a call to anything that lacks this attribute, whatever its value.
    setattr(target, "_is_taichi_function", False)  # noqa: B010
    return target
