"""The comparison that decides which cells of an array of numbers are voxels."""

import math
import re
from dataclasses import dataclass

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import OptionError

_COMPARISONS = {">": np.greater, ">=": np.greater_equal, "<": np.less, "<=": np.less_equal}


@dataclass(frozen=True)
class Threshold:
    comparison: str
    value: float

    @classmethod
    def parse(cls, given: float | str) -> "Threshold":
        """Parse a number, which the cells must exceed, or text such as ``<0``."""
        comparison, number = ">", given
        if isinstance(given, str) and (found := re.fullmatch(r"\s*([<>]=?)(.*)", given)):
            comparison, number = found.groups()
        try:
            value = float(number)
        except (TypeError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise OptionError(f"The threshold must look like 0.5, '<0' or '>=1', not {given!r}.")
        return cls(comparison, value)

    def passed_by(self, values: Array) -> Array:
        """Flag the values that pass. Floats keep their precision, so 0.1 does not exceed 0.1."""
        with np.errstate(over="ignore"):
            flags: Array = _COMPARISONS[self.comparison](values, self.value)
        return flags
