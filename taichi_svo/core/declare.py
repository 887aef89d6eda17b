"""Declare an option once, for a function's signature, its docstring and the command line.

An option is a dataclass field whose type is ``Annotated[type, Option(...)]``. `takes_options` turns
the fields into the keywords of a public function, and the commands read them from its signature.
"""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, Protocol, TypeVar, cast

P = ParamSpec("P")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)
Options = TypeVar("Options")
F = TypeVar("F", bound=Callable[..., Any])

_INDENT = " " * 8


@dataclass(frozen=True, repr=False)
class Option:
    help: str
    short_flag: str | None = None  # The long flag is the name, with dashes.
    metavar: str | None = None  # With commas in it, the value is that many numbers.
    choices: tuple[str, ...] = ()
    is_repeatable: bool = False  # The flag may be given several times, which makes a list.
    is_flag: bool = True  # False if only Python offers it
    meshes_only: bool = False  # refused for an input that is voxels already

    def __repr__(self) -> str:
        return "..."  # This keeps a printed signature short.


def options_of(function: Callable[..., Any]) -> dict[str, Option]:
    """Return the declared options of a function or a dataclass, by name."""
    parameters = inspect.signature(function).parameters.values()
    return {
        parameter.name: note
        for parameter in parameters
        for note in getattr(parameter.annotation, "__metadata__", ())
    }


def with_described_options(target: F) -> F:
    """Put the options' descriptions in place of the line ``{options}`` in a docstring."""
    lines = (f"{name}: {option.help}" for name, option in options_of(target).items())
    described = textwrap.indent("\n".join(lines), _INDENT).lstrip()
    target.__doc__ = (target.__doc__ or "").replace("{options}", described)
    return target


class TakesOptions(Protocol[P, R_co]):
    def __call__(self, source: Any, /, *args: P.args, **kwargs: P.kwargs) -> R_co: ...


def takes_options(
    declaration: Callable[P, Options],
) -> Callable[[Callable[[Any, Options], R]], TakesOptions[P, R]]:
    """Turn ``f(source, options)`` into a function of the source and the dataclass's fields."""

    def decorate(function: Callable[[Any, Options], R]) -> TakesOptions[P, R]:
        own = inspect.signature(function)
        first, _ = own.parameters.values()
        fields = inspect.signature(declaration).parameters.values()
        signature = own.replace(parameters=[first, *fields])

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> R:
            given = signature.bind(*args, **kwargs).arguments  # Its errors do not name the class.
            return function(given.pop(first.name), cast(Any, declaration)(**given))

        setattr(call, "__signature__", signature)  # noqa: B010
        return with_described_options(call)

    return decorate
