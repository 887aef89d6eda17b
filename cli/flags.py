"""Give a command the flags that a library function declares in its signature."""

import inspect
import os
from collections.abc import Callable, Collection
from enum import Enum
from functools import wraps
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

import taichi_svo

Json = Annotated[bool, typer.Option("--json", help="Print a JSON object on stdout.")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Stage times and tracebacks.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Only warnings and errors.")]

Command = Callable[..., None]
# A `Keywords` returns the keywords that the flags stand for. It may raise OptionError.
Keywords = Callable[[], dict[str, Any]]

_SIZE = "WxH"
_PLAIN_TYPES = {bool: bool, int: int, float: float, os.PathLike[str]: Path}


def with_flags_of(
    function: Callable[..., Any], into: str = "keywords", only: Collection[str] | None = None
) -> Callable[[Command], Command]:
    """Replace a command's parameter ``into``, of type `Keywords`, by the function's flags."""
    declared = (_Flag(p) for p in inspect.signature(function).parameters.values() if _option(p))
    flags = [flag for flag in declared if only is None or flag.name in only]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**given: Any) -> None:
            values = {flag: given.pop(flag.name) for flag in flags}
            given[into] = lambda: {flag.name: flag.keyword(v) for flag, v in values.items()}
            command(**given)

        parameters = []
        for own in inspect.signature(command).parameters.values():
            parameters += [flag.for_typer() for flag in flags] if own.name == into else [own]
        parameters = [parameter.replace(kind=Parameter.KEYWORD_ONLY) for parameter in parameters]
        setattr(run, "__signature__", inspect.Signature(parameters))  # noqa: B010
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _option(parameter: Parameter) -> Any:
    """Return a parameter's `Option` if the command line offers it, and otherwise None."""
    notes = getattr(parameter.annotation, "__metadata__", ())
    return notes[0] if notes and notes[0].is_flag else None


def _enum_of(choices: Collection[str]) -> Any:
    """Return the choices as an enumeration, which is how Typer learns them."""
    return Enum("Choice", {choice: choice for choice in choices})


class _Flag:
    def __init__(self, parameter: Parameter) -> None:
        self.name = parameter.name
        self._default = parameter.default
        self._option = _option(parameter)
        self._spelling = "--" + self.name.replace("_", "-")
        self._numbers = (self._option.metavar or "").count(",") + 1
        python_type = get_args(parameter.annotation)[0]
        members = get_args(python_type) or (python_type,)
        self._type: Any = next((_PLAIN_TYPES[m] for m in members if m in _PLAIN_TYPES), str)
        if self._numbers > 1:
            self._type = str
        if str in members and self._type is not Path:  # The library parses it.
            self._type = list[str] if self._option.is_repeatable else str
        if self._option.choices:
            self._type = _enum_of(self._option.choices)
        elif self._option.metavar == _SIZE:
            self._type, self._default = str, "x".join(map(str, self._default))

    def for_typer(self) -> Parameter:
        option, spelling, default = self._option, self._spelling, self._default
        if self._type is bool:
            default = bool(default)
            spelling += f"/--no-{spelling[2:]}" if default else ""
        elif isinstance(default, str) and type(default) is not str:  # Typer would copy it.
            default = None
        spellings = filter(None, (spelling, option.short_flag))
        flag = typer.Option(*spellings, help=option.help, metavar=option.metavar)
        annotation = Annotated[self._type | None, flag]  # type: ignore[name-defined]
        return Parameter(self.name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)

    def keyword(self, value: Any) -> Any:
        """Convert the value that Typer gives into the one that the library takes."""
        if value in (None, []) or (value is False and self._default is None):
            return self._default if isinstance(self._default, str) else None
        if isinstance(value, Enum):
            return value.value
        if self._option.metavar == _SIZE:
            return self._size(value)
        return self._list(value) if self._numbers > 1 else value

    def _size(self, text: str) -> tuple[int, int]:
        width, _, height = text.lower().partition("x")
        if not (width.isdecimal() and height.isdecimal()):
            raise taichi_svo.OptionError(f"{self._spelling} must look like 1280x720, not {text!r}.")
        return int(width), int(height)

    def _list(self, text: str) -> list[float] | float:
        try:
            values = [float(word) for word in text.split(",")]
        except ValueError:
            values = []
        if len(values) == 1 and "[" in self._option.metavar:
            return values[0]
        if len(values) != self._numbers:
            raise taichi_svo.OptionError(
                f"{self._spelling} needs {self._numbers} numbers between commas, not {text!r}."
            )
        return values
