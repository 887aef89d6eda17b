"""How the memory limit is shared among the stages, which all run at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

from taichi_svo.core.arguments import DEFAULT_MEMORY_LIMIT, PathLike
from taichi_svo.core.errors import MemoryLimitError, OptionError, OutputError

MEGABYTE = 1 << 20
MIN_MEMORY_LIMIT = 16
ALLOWANCE_MEGABYTES = 250  # A process takes these for Python and Taichi, beside the limit.
# Python and Taichi leave this much of their fixed allowance, and less would be very slow.
_BORROWED = 40 * MEGABYTE


@dataclass(frozen=True)
class Budget:
    """A memory limit in bytes, and the folder for what does not fit."""

    total: int = DEFAULT_MEMORY_LIMIT * MEGABYTE
    temp_dir: Path | None = None

    @classmethod
    def from_megabytes(cls, limit: float, temp_dir: PathLike | None = None) -> "Budget":
        if not isinstance(limit, Real) or not MIN_MEMORY_LIMIT <= limit < float("inf"):
            raise OptionError(
                f"The memory limit is a number of MB, at least {MIN_MEMORY_LIMIT}, not {limit!r}."
            )
        if temp_dir is not None and not Path(temp_dir).is_dir():
            raise OutputError(f"{temp_dir}: the scratch folder does not exist. Create it first.")
        return cls(
            int(float(limit) * MEGABYTE), None if temp_dir is None else Path(temp_dir).absolute()
        )

    def beside(self, outputs: Sequence[Path]) -> "Budget":
        """Put scratch files beside the output by default, as the system's folder may be RAM."""
        if self.temp_dir is None and outputs:
            return Budget(self.total, outputs[0].absolute().parent)
        return self

    def times(self, factor: float) -> "Budget":
        """Return a scaled budget, for a stage that gets more or less than the usual shares."""
        return Budget(int(self.total * factor), self.temp_dir)

    def require(self, what: str, size: float, is_estimate: bool = False) -> None:
        """Refuse something that has to be in memory whole, and does not fit."""
        if size > self.total:
            raise MemoryLimitError(
                f"{what} needs {'about ' * is_estimate}{format_size(size)}, more than the memory "
                f"limit of {format_size(self.total)}. Raise the limit, or use a smaller grid."
            )

    @property
    def file_window(self) -> int:
        """Bytes of an input that may be mapped or loaded for random access."""
        return max(self.total // 8, _BORROWED)

    @property
    def vertex_bytes(self) -> int:
        """Bytes of a mesh's vertices that are in memory, before any voxel takes room."""
        return max(self.total // 4, _BORROWED)

    @property
    def gathered_triangles(self) -> int:
        """Triangles whose vertices are gathered at once, if those lie in a file."""
        return max(self.total, _BORROWED) // 512

    @property
    def text_block(self) -> int:
        """Bytes of text parsed at once. Their numbers can take 14 times as much."""
        return min(2 * MEGABYTE, max(self.total, _BORROWED) // 64)

    @property
    def spool(self) -> int:
        """Bytes that a scratch store holds before it moves to a file."""
        return self.total // 16

    @property
    def table_bytes(self) -> int:
        """Bytes of DAG hash tables that trigger a spill. Growing takes 2.5 times as much."""
        return min(self.total // 6, 1 << 30)

    @property
    def batch_nodes(self) -> int:
        """DAG nodes handled at once."""
        return min(1 << 18, max(1, self.total // 4096))

    @property
    def batch_triangles(self) -> int:
        """Triangles handled at once. Fewer than the cap leave too little for each thread."""
        return min(1 << 17, max(1, self.total // 4096))

    def chunk_voxels(self, payload: bool) -> int:
        """Voxels in one chunk, with its records both in the making and being written."""
        bytes_per_voxel = 512 if payload else 160
        return max(64, min(1 << 21, max(self.total, _BORROWED) // bytes_per_voxel))


def format_size(size: float) -> str:
    """Format a number of bytes for a message, in units of 1024."""
    power = min(max(int(size).bit_length() - 1, 0) // 10, 6)
    return f"{size / 1024**power:,.1f} {'KMGTPE'[power - 1]}B" if power else f"{size:.0f} bytes"
