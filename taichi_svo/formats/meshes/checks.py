"""Checks that every mesh reader makes."""

from collections.abc import Mapping

from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import InputError, notice


def no_faces(name: object) -> InputError:
    return InputError(f"{name}: has no faces. Export a surface, or points.")


def truncated(name: object, what: str) -> InputError:
    return InputError(f"{name}: truncated, or a count is wrong: {what}. Export the file again.")


def unsupported(name: object, extension: str) -> InputError:
    return InputError(
        f"{name}: requires the extension {extension}, which is not supported. "
        "Export the model without it."
    )


def report_left_out(name: object, counts: Mapping[str, int]) -> None:
    """Give one notice for all that a reader has passed over. Each key is what was counted."""
    if kinds := [f"{what}: {count:,}" for what, count in counts.items() if count]:
        notice(f"{name}: left out {'; '.join(kinds)}.")


def check_indices(name: object, indices: Array, count: int, what: str = "vertex") -> None:
    if indices.size and (indices.min() < 0 or indices.max() >= count):
        raise InputError(
            f"{name}: a {what} index is out of range; there are {count:,}. Repair the mesh."
        )
