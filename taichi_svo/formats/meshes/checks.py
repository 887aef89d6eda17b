"""Checks that every mesh reader makes."""

from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import InputError


def no_faces(name: object) -> InputError:
    return InputError(f"{name}: has no faces. Export a surface, or points alone as .ply.")


def truncated(name: object, what: str) -> InputError:
    return InputError(f"{name}: truncated, or a count is wrong: {what}. Export the file again.")


def unsupported(name: object, extension: str) -> InputError:
    return InputError(
        f"{name}: requires the extension {extension}, which is not supported. "
        "Export the model without it."
    )


def check_indices(name: object, indices: Array, count: int, what: str = "vertex") -> None:
    if indices.size and (indices.min() < 0 or indices.max() >= count):
        raise InputError(
            f"{name}: a {what} index is out of range; there are {count:,}. Repair the mesh."
        )
