"""Channels: the named values that voxels carry."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from taichi_svo.core.arguments import check_choice
from taichi_svo.core.arrays import Array
from taichi_svo.core.errors import InputError, OptionError

Coarsening: TypeAlias = Literal["mean", "normalized mean", "first", "least", "greatest"]


@dataclass(frozen=True)
class Channel:
    """A kind of value that every voxel of a tree has, such as a label or a temperature.

    Attributes:
        name: letters, digits and underscores. Files know the channel by it.
        dtype: a NumPy type of numbers, or bool.
        width: the numbers for each voxel. Arrays have the shape (n,) for 1, else (n, width).
        fill: the value of a voxel that has none of its own, such as one inside a solid.
        coarsening: what a cell of a coarser level takes from its voxels: the ``first`` in Morton
            order, the ``least``, ``greatest`` or ``mean``, or the ``normalized mean`` of 3-vectors.
        names: what the values from 1 on stand for, if they are labels.

    >>> label = taichi_svo.Channel("label", np.uint8)
    >>> taichi_svo.from_coords([[0, 0, 0]], channels={label: [7]}).save("one.svdag")
    >>> taichi_svo.load("one.svdag").channel("label").tolist()
    [7]
    """

    name: str
    dtype: Any
    width: int = 1
    fill: float = field(default=0, compare=False)  # It may be NaN, which equals nothing.
    coarsening: Coarsening = "first"
    names: tuple[str, ...] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "dtype", np.dtype(self.dtype).type)
        object.__setattr__(self, "names", tuple(map(str, self.names)))
        if not re.fullmatch(r"\w{1,64}", self.name, re.ASCII):
            raise OptionError(f"A channel's name must be letters, digits and _, not {self.name!r}.")
        check_choice("coarsening", self.coarsening, get_args(Coarsening))
        widths = (3,) if self.coarsening == "normalized mean" else range(1, 1 << 10)
        if np.dtype(self.dtype).kind not in "biuf" or self.width not in widths:
            raise OptionError(f"The channel {self.name} cannot have {self.width} of {self.dtype}.")
        if _converted(self.fill, self.dtype) is None or np.ndim(self.fill):
            raise OptionError(f"The channel {self.name} cannot hold the fill {self.fill!r}.")

    def shape_for(self, voxels: int) -> tuple[int, ...]:
        """Return the shape of an array of this channel for so many ``voxels``."""
        return (voxels,) if self.width == 1 else (voxels, self.width)

    def filled(self, voxels: int) -> Array:
        """Return an array for so many ``voxels``, which all have the `fill`."""
        return np.full(self.shape_for(voxels), self.fill, self.dtype)


ChannelValues: TypeAlias = Mapping[Channel, Array]  # Each array has a row for each voxel.


def _converted(values: object, dtype: Any) -> Array | None:
    """Return a copy of this type, or None if that would do more than round floats."""
    given = np.asarray(values)
    if given.dtype.kind not in "biuf":
        return None
    with np.errstate(all="ignore"):
        copy = given.astype(dtype)
    return copy if copy.dtype.kind == "f" or np.array_equal(copy, given) else None


COLOR = Channel("color", np.float32, 3, 1, "mean")  # It is RGB from 0 to 1.
NORMAL = Channel("normal", np.float32, 3, 0, "normalized mean")
# This is the lowest-numbered triangle that sets the voxel.
TRIANGLE_ID = Channel("triangle_id", np.int64, fill=-1)
# This is the distance to the triangles in world units. Voxels without one are deep inside.
DISTANCE = Channel("distance", np.float32, fill=-np.inf, coarsening="least")

LABEL = Channel("label", np.uint16, coarsening="greatest")
MOST_LABELS = 65535
FRACTION = Channel("fraction", np.float32, fill=1, coarsening="mean")  # of a voxel that is inside
# The inherited formats have room for these two. A tree has both or neither.
PAYLOAD = (COLOR, NORMAL)


def label_names(channels: Iterable[Channel]) -> tuple[str, ...]:
    return next((channel.names for channel in channels if channel == LABEL), ())


def checked_channels(name: object, given: object, count: int, owners: str) -> ChannelValues:
    """Return a caller's own channels, which need a row for each of ``count`` voxels or faces."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(key, Channel) for key in given):
        raise OptionError("channels must be a dict from each taichi_svo.Channel to its values.")
    names, checked = [channel.name for channel in (*PAYLOAD, TRIANGLE_ID, DISTANCE, *given)], {}
    for channel, values in given.items():
        if names.count(channel.name) > 1:
            raise OptionError(f"The channel name {channel.name!r} is taken. Choose another.")
        rows, shape = _converted(values, channel.dtype), channel.shape_for(count)
        if rows is None or rows.shape != shape:
            raise InputError(
                f"{name}: the channel {channel.name} needs values that fit "
                f"{np.dtype(channel.dtype)}, in the shape {shape}: a row for each {owners}."
            )
        checked[channel] = rows
    return checked


def payload_rows(values: ChannelValues) -> Array:
    """Return (voxels, 6) float32, as files store a payload: the colour, then the normal."""
    rows = np.empty((len(values[COLOR]), 6), np.float32)
    for column, channel in enumerate(PAYLOAD):
        triples = np.ascontiguousarray(values[channel], np.float32)
        rows.view("V12")[:, column] = triples.view("V12")[:, 0]  # Whole triples are copied faster.
    return rows


def payload_channels(rows: Array) -> ChannelValues:
    """Undo `payload_rows`."""
    return {COLOR: rows[:, :3], NORMAL: rows[:, 3:]}
