"""Our .npz of a sparse distance field: the band's voxels, and the rest of the inside as bricks."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np

from taichi_svo.core import morton
from taichi_svo.core.arrays import Array
from taichi_svo.core.bricks import BRICK_BITS
from taichi_svo.core.budget import Budget
from taichi_svo.core.census import Census
from taichi_svo.core.channels import DISTANCE
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import InputError
from taichi_svo.core.grid import BRICK_HEIGHT, Cell
from taichi_svo.core.leaves import BRANCH_HEIGHT, LEAF_HEIGHT, LEAF_VOXELS, Leaves
from taichi_svo.core.stream import Band, Layout
from taichi_svo.formats import npz_archive as npz
from taichi_svo.formats.voxels.arrays import check_coords
from taichi_svo.formats.writer import Destination, Writer

_FORMAT = "taichi-svo sparse distance field"
_VERSION = 1
_BAND = {"coords": ("<i4", (3,)), "values": ("<f4", ())}
_INSIDE = {"inside_keys": ("<i8", ()), "inside_masks": ("<u8", ()), "inside_spans": ("<i4", ())}
_BRANCH_BITS = 3 * BRANCH_HEIGHT


def holds_sparse_distances(path: Path) -> bool:
    return path.suffix.lower() == ".npz" and {"format", "band"} <= npz.member_names(path)


class SparseFieldWriter(Writer):
    takes_solid_spans = runs_beside = True
    holds = (DISTANCE,)

    def __init__(self, destination: Destination) -> None:
        super().__init__(destination)
        empty = {name: np.empty((0, *row), kind) for name, (kind, row) in (_BAND | _INSIDE).items()}
        self._file, self._columns = self.output.create(), npz.Columns(destination.budget, empty)

    @staticmethod
    def file_bytes(layout: Layout, census: Census) -> float:
        return 16 * census.surface

    def add(self, chunk: Chunk) -> None:
        values, keys, is_span = chunk.channels[DISTANCE], chunk.voxel_keys(), chunk.spans > 0
        in_band = np.isfinite(values)
        inside = Chunk.of_voxels(chunk.cell, keys[~in_band])
        inside = inside.with_spans(chunk.keys[is_span], chunk.spans[is_span])
        band = morton.decode(keys[in_band]), values[in_band]
        columns = *band, inside.keys, inside.masks, inside.spans
        for name, rows in zip(_BAND | _INSIDE, columns, strict=True):
            self._columns.add(name, rows)

    def finish(self) -> None:
        band, tag = self.layout.band, npz.tag_of(_FORMAT, _VERSION, self.layout.grid)
        assert band is not None
        self._columns.write(self._file, tag | {"band": float(band.width), "signed": band.is_signed})


class SparseFieldReader:
    """A `VoxelSource` that gives a chunk for each branch, or each span that is larger."""

    def __init__(self, path: Path, budget: Budget) -> None:
        self._path, self._budget = path, budget
        self.files: Sequence[Path] = [path.absolute()]
        if not {*_BAND, *_INSIDE, "signed"} <= npz.member_names(path):
            raise self._damaged("an array is missing")
        tag, grid = npz.read_tag(path, budget, _FORMAT, [_VERSION], [*_BAND, *_INSIDE])
        width = tag["band"]
        if width.shape or width.dtype.kind != "f" or not 0 < width < np.inf or tag["signed"].shape:
            raise self._damaged("'band' must be one positive number")
        self.layout = Layout(grid, (DISTANCE,), band=Band(float(width), bool(tag["signed"])))

    def chunks(self, max_voxels: int) -> Iterator[Chunk]:
        band = _Queue(self._band_batches(), self._path)
        inside = _Queue(self._inside_batches(), self._path)
        while starts := [queue.next_key for queue in (band, inside) if queue.next_key is not None]:
            cell = Cell(BRANCH_HEIGHT, min(starts) >> _BRANCH_BITS)
            stop = cell.first_key + (1 << _BRANCH_BITS)
            (keys, values), (bricks, masks, spans) = band.before(stop), inside.before(stop)
            height = max(
                min(BRANCH_HEIGHT, self.layout.depth), BRICK_HEIGHT + int(spans.max(initial=0))
            )
            cell = Cell(height, cell.first_key >> (3 * height))
            inner = Leaves.of(Chunk.of_bricks(cell, bricks >> BRICK_BITS, masks, solid_spans=spans))
            leaves = np.union1d(keys >> (3 * LEAF_HEIGHT), inner.keys)
            dense = np.full((len(leaves), LEAF_VOXELS), np.inf, np.float32)
            dense[np.searchsorted(leaves, inner.keys)] = np.where(inner.flags(), -np.inf, np.inf)
            dense[np.searchsorted(leaves, keys // LEAF_VOXELS), keys % LEAF_VOXELS] = values
            is_listed = dense < np.inf
            masks = np.packbits(is_listed, bitorder="little").view(np.uint64)
            bricks = (8 * leaves[:, None] + np.arange(8)).reshape(-1)[masks != 0]
            chunk = Chunk.of_bricks(cell, bricks, masks[masks != 0], {DISTANCE: dense[is_listed]})
            yield chunk.with_spans(inner.solid_keys << 3, inner.solid_heights + 1)

    def _band_batches(self) -> Iterator[list[Array]]:
        for coords, values in self._batches(_BAND):
            check_coords(self._path, coords, self.layout.grid)
            if not np.isfinite(values).all():
                raise self._damaged("a value is not finite")
            yield [morton.encode(coords), values]

    def _inside_batches(self) -> Iterator[list[Array]]:
        levels = self.layout.depth - BRICK_HEIGHT
        for keys, masks, spans in self._batches(_INSIDE):
            if ((spans < 0) | (spans > levels) | (keys >> (3 * levels) != 0) | (masks == 0)).any():
                raise self._damaged("the inside reaches beyond the grid")
            if (keys & ((1 << (3 * spans.astype(np.int64))) - 1)).any():
                raise self._damaged("a span of the inside is not aligned")
            yield [keys << BRICK_BITS, masks, spans]

    def _batches(self, members: Mapping[str, tuple[str, tuple[int, ...]]]) -> Iterator[list[Array]]:
        count = self._budget.chunk_voxels(payload=True)
        streams = (npz.member_rows(self._path, name, count, self._budget) for name in members)
        for columns in zip_longest(*streams, fillvalue=np.empty(())):
            for column, (name, (dtype, row)) in zip(columns, members.items(), strict=True):
                if (
                    column.dtype != dtype
                    or column.shape != (*columns[0].shape[:1], *row)
                    or not column.shape
                ):
                    raise self._damaged(f"'{name}' has the wrong type or shape")
            yield list(columns)

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"{self._path}: damaged: {cause}. Save it again.")


class _Queue:
    """A queue of batches of columns, of which the first column holds ascending Morton keys."""

    def __init__(self, batches: Iterator[list[Array]], name: object) -> None:
        self._batches, self._name, self._columns = batches, name, next(batches)
        self._check()

    @property
    def next_key(self) -> int | None:
        return int(self._columns[0][0]) if len(self._columns[0]) else None

    def before(self, stop: int) -> list[Array]:
        """Take the rows whose keys are less than ``stop``."""
        while (
            self.next_key is not None
            and self._columns[0][-1] < stop
            and (more := next(self._batches, None))
        ):
            self._columns = list(map(np.concatenate, zip(self._columns, more, strict=True)))
            self._check()
        count = np.searchsorted(self._columns[0], stop - 1, side="right")
        taken, self._columns = (
            [c[part] for c in self._columns] for part in (slice(count), slice(count, None))
        )
        return taken

    def _check(self) -> None:
        if (np.diff(self._columns[0]) <= 0).any():
            raise InputError(f"{self._name}: damaged: it is not in Morton order. Save it again.")
