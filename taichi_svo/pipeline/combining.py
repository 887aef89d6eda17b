"""Booleans of voxel sources, which must lie on one lattice."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.assembly import Operation
from taichi_svo.core.boxes import full_chunks
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import FRACTION, LABEL, MOST_LABELS, PAYLOAD, Channel, label_names
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import BLOCK_HEIGHT, Cell, Grid
from taichi_svo.core.stream import Layout, VoxelSource
from taichi_svo.operations import shifting
from taichi_svo.operations.booleans import Boolean
from taichi_svo.operations.kernels import booleans as boolean_kernels
from taichi_svo.operations.kernels import labels as label_kernels
from taichi_svo.operations.kernels import shifting as shifting_kernels
from taichi_svo.pipeline.devices import device_for, quickest
from taichi_svo.storage.spooled_tree import SpooledTree

_SLACK = 1e-3  # Voxels line up if they are nowhere further apart than this share of one.


@dataclass
class Stream:
    """A `VoxelSource` whose chunks a function makes."""

    layout: Layout
    files: Sequence[Path]
    make: Callable[[int], Iterable[Chunk]]

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        return iter(self.make(max_voxels))


def changed(
    source: VoxelSource, channels: Iterable[Channel], change: Callable[[Chunk], Chunk] | None = None
) -> VoxelSource:
    """Return a source with these channels. Those that ``change`` does not give get their fills."""
    layout = replace(source.layout, channels=tuple(channels))

    def make(limit: int) -> Iterator[Chunk]:
        chunks = source.chunks(limit)
        return (
            c.with_channels(layout.channels) for c in (map(change, chunks) if change else chunks)
        )

    return Stream(layout, source.files, make)


def with_guesses(source: VoxelSource) -> VoxelSource:
    """Let the fractions stand that a boolean could only guess, and so made negative."""

    def positive(chunk: Chunk) -> Chunk:
        return replace(
            chunk, channels={**chunk.channels, FRACTION: np.abs(chunk.channels[FRACTION])}
        )

    channels = source.layout.channels
    return changed(source, channels, positive) if FRACTION in channels else source


def with_labels(chunk: Chunk, labels: Array) -> Chunk:
    """Give a chunk a label for each of its entries."""
    listed, shared = labels.repeat(np.diff(chunk.rows_before())), labels[chunk.spans > 0]
    return replace(
        chunk,
        channels={**chunk.channels, LABEL: listed},
        span_values={**chunk.span_values, LABEL: shared},
    )


def label_channel(names: Sequence[str]) -> Channel:
    if len(names) > MOST_LABELS:
        raise OptionError(f"There can be {MOST_LABELS:,} labels at most, not {len(names):,}.")
    return replace(LABEL, names=tuple(names))


def labelled(source: VoxelSource, label: int) -> VoxelSource:
    """Give all voxels one label."""
    channels = dict.fromkeys((*source.layout.channels, LABEL))
    return changed(
        source, channels, lambda c: with_labels(c, np.full(len(c.keys), label, np.uint16))
    )


def place_on(lattice: Grid, grid: Grid, name: object) -> Array:
    """Return the voxel of a lattice at which a grid begins. Refuse one that does not line up."""
    corners = np.vstack([np.zeros(3), np.diag(grid.shape)])
    found = lattice.to_grid(grid.to_world(corners)) - corners
    is_other_space = len({lattice.space, grid.space} - {None}) > 1
    if is_other_space or np.abs(found - np.rint(found[0])).max() > _SLACK:
        raise OptionError(
            f"{name}: its voxels do not line up with the others. "
            "Build it again from its mesh, with --like and the file whose grid is wanted."
        )
    low: Array = np.rint(found[0]).astype(np.int64)
    return low


def name_of(source: VoxelSource) -> object:
    return next(iter(source.files), "A tree")


def joint_grid(sources: Sequence[VoxelSource], points: Array | None = None) -> Grid:
    """Return the box of the first source's lattice that holds all, and some world ``points``."""
    first, corners = sources[0].layout.grid, []
    for source in sources:
        low = place_on(first, source.layout.grid, name_of(source))
        corners += [low, low + source.layout.grid.shape]
    corners += [] if points is None else list(first.to_grid(points))
    low, high = (
        np.floor(np.min(corners, axis=0) + _SLACK),
        np.ceil(np.max(corners, axis=0) - _SLACK),
    )
    return (
        first.boxed(low, (high - low).astype(np.int64))
        if low.any() or (high > first.shape).any()
        else first
    )


@dataclass
class Combiner:
    """It makes sources on one grid."""

    grid: Grid
    budget: Budget
    arch: str

    def box(self, shape: Iterable[int]) -> VoxelSource:
        """Return all voxels of a box at the grid's low corner."""
        box, root = Grid.of_shape((0, 0, 0), 1, shape), Cell(self.grid.depth)
        return Stream(
            Layout(self.grid),
            [],
            lambda limit: (part for whole in full_chunks(root, box) for part in whole.split(limit)),
        )

    def lined_up(self, source: VoxelSource) -> VoxelSource:
        """Return the part of a source that lies on the grid."""
        grid, own = self.grid, source.layout.grid
        layout, low = replace(source.layout, grid=grid), place_on(grid, own, name_of(source))
        moved = source
        if low.any() or own.depth != grid.depth:
            tree = SpooledTree.of(source, self.budget.times(1 / 2))
            room = replace(grid, depth=max(grid.depth, BLOCK_HEIGHT))
            borrow = partial(device_for, quickest(self.arch, 0), [shifting_kernels.__name__])
            moved = shifting.ShiftedVoxels(tree, -low, room, self.budget, borrow)
        if (low + own.shape > grid.shape).any():
            wide = replace(self, grid=moved.layout.grid)
            moved = wide.combined("intersect", moved, wide.box(grid.shape))
        root = Cell(grid.depth)
        return Stream(
            layout,
            source.files,
            lambda limit: (
                replace(c, cell=root) if c.cell.height > root.height else c
                for c in moved.chunks(limit)
            ),
        )

    def combined(
        self, operation: Operation, first: VoxelSource, second: VoxelSource, by_label: bool = False
    ) -> VoxelSource:
        """The result has the first's channels, and fractions if either has them."""
        shares = [FRACTION] * (FRACTION in (*first.layout.channels, *second.layout.channels))
        channels = dict.fromkeys([*first.layout.channels, *shares])
        if second.layout.channels or operation == "union":
            second = changed(second, channels if operation == "union" else shares)
        modules = [boolean_kernels.__name__, *[label_kernels.__name__] * by_label]
        first, borrow = (
            changed(first, channels),
            partial(device_for, quickest(self.arch, 0), modules),
        )

        def make(limit: int) -> Iterator[Chunk]:
            boolean = Boolean(operation, self.grid.depth, limit, borrow, by_label)
            return boolean.chunks(first.chunks(limit), second.chunks(limit))

        return Stream(first.layout, [*first.files, *second.files], make)

    def united(
        self, sources: Sequence[VoxelSource], names: Sequence[str] | None, sizes: Sequence[int] = ()
    ) -> VoxelSource:
        """Unite sources with all their channels. Given its labels' ``names``, the greatest wins.

        ``sizes`` are rough, in any unit, and only choose which neighbours are united first.
        """
        if names is None and any(LABEL in source.layout.channels for source in sources):
            sources, channel = _numbered_on(sources)
        else:
            channel = label_channel(names or ())
        found = dict.fromkeys(c for source in sources for c in source.layout.channels)
        channels = sorted(
            (channel if c == LABEL else c for c in found), key=lambda c: c not in PAYLOAD
        )
        if len({c.name for c in channels}) < len(channels):
            raise OptionError("Two inputs have channels of one name, but of different kinds.")
        waiting = [changed(source, channels) for source in sources]
        weights = list(sizes) or [1] * len(waiting)
        while len(waiting) > 1:  # With the lightest first, most voxels take part in few unions.
            first = int(np.argmin(np.add(weights[:-1], weights[1:])))
            pair = slice(first, first + 2)
            waiting[pair] = [
                self.combined("union", waiting[first], waiting[first + 1], names is not None)
            ]
            weights[pair] = [sum(weights[pair])]
        return waiting[0]


def _numbered_on(sources: Sequence[VoxelSource]) -> tuple[list[VoxelSource], Channel]:
    """Give the labels of one name one number, and a source without labels a new one."""
    known = {label_names(source.layout.channels) for source in sources}
    if len(known) == 1 and all(LABEL in source.layout.channels for source in sources):
        return list(sources), label_channel(known.pop())
    names: list[str] = []
    renumbered = []
    for source in sources:
        own, numbers = label_names(source.layout.channels), [0]
        if LABEL not in source.layout.channels:
            names.append(Path(str(name_of(source))).stem)
            renumbered.append(labelled(source, len(names)))
            continue
        if not own:
            raise OptionError(
                f"{name_of(source)}: its labels have no names to match by. Use --labels file."
            )
        earlier = {name: number for number, name in enumerate(names, 1)}
        for name in own:
            names += [] if name in earlier else [name]
            numbers.append(earlier.get(name, len(names)))
        label_channel(names)
        renumbered.append(
            changed(
                source, source.layout.channels, partial(_renumbered, np.array(numbers, np.uint16))
            )
        )
    return renumbered, label_channel(names)


def _renumbered(numbers: Array, chunk: Chunk) -> Chunk:
    listed, shared = (
        {**v, LABEL: numbers.take(v[LABEL], mode="clip")}
        for v in (chunk.channels, chunk.span_values)
    )
    return replace(chunk, channels=listed, span_values=shared)
