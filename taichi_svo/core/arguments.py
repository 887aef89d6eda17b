"""Checks for the arguments that several public functions share."""

import math
import os
from collections.abc import Callable, Sequence
from numbers import Integral
from pathlib import Path
from typing import TypeAlias

from taichi_svo.core.errors import CALLERS_OWN, OptionError

ARCHS = ("cpu", "cuda", "vulkan", "metal")
DEFAULT_GRID_SIZE = 1024
DEFAULT_MEMORY_LIMIT = 2048

PathLike: TypeAlias = str | os.PathLike[str]
# A `Progress` is called with the name of a stage and how much of it is done, from 0 to 1.
Progress: TypeAlias = Callable[[str, float], None]


def ignore_progress(stage: str, fraction: float) -> None:
    """Do nothing. This is the default `Progress`."""


def checked_progress(progress: Progress | None) -> Progress:
    if progress is not None and not callable(progress):
        raise OptionError(f"progress must be a function of (stage, fraction), not {progress!r}.")

    def report(stage: str, fraction: float) -> None:
        try:
            (progress or ignore_progress)(stage, fraction)
        except Exception as error:  # Unmarked, it could pass for a fault of our files.
            setattr(error, CALLERS_OWN, True)
            raise

    return report


def as_path(what: str, name: object) -> Path:
    if not isinstance(name, str | os.PathLike):
        raise OptionError(f"{what} must be a path, not a {type(name).__name__}.")
    return Path(name)


def check_choice(what: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise OptionError(f"Unknown {what} {value!r}. Choose from {', '.join(choices)}.")


def check_arch(arch: str) -> str:
    check_choice("back end", arch, ("auto", *ARCHS))
    return arch


def finite_numbers(what: str, values: Sequence[float], count: int) -> tuple[float, ...]:
    try:
        numbers = tuple(float(value) for value in values)
    except (TypeError, ValueError):
        numbers = ()
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise OptionError(f"{what} needs {count} finite number(s), not {values!r}.")
    return numbers


def positive_number(what: str, value: float) -> float:
    (number,) = finite_numbers(what, [value], 1)
    if number <= 0:
        raise OptionError(f"{what} must be positive, not {value}.")
    return number


def whole_number(what: str, value: int) -> int:
    if not isinstance(value, Integral) or value < 0:
        raise OptionError(f"{what} must be a whole number, 0 or more, not {value!r}.")
    return int(value)
