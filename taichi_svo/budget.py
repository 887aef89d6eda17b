"""How the memory limit is shared among the stages, which all run at once."""

from dataclasses import dataclass
from numbers import Real
from pathlib import Path

from taichi_svo.errors import OptionError

MEGABYTE = 1 << 20
DEFAULT_MEMORY_LIMIT = 2048
MIN_MEMORY_LIMIT = 16


@dataclass(frozen=True)
class Budget:
    """A memory limit in bytes, and the folder for what does not fit."""

    total: int = DEFAULT_MEMORY_LIMIT * MEGABYTE
    temp_dir: Path | None = None

    @classmethod
    def from_megabytes(cls, limit: float, temp_dir: Path | None = None) -> "Budget":
        if not isinstance(limit, Real) or not MIN_MEMORY_LIMIT <= limit < float("inf"):
            raise OptionError(
                f"The memory limit must be at least {MIN_MEMORY_LIMIT} MB, not {limit!r}."
            )
        return cls(int(limit * MEGABYTE), temp_dir)

    @property
    def file_window(self) -> int:
        """Bytes of an input that may be mapped or loaded for random access."""
        return self.total // 8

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
        """Triangles handled at once. Beyond the cap they would only fall out of the cache."""
        return min(1 << 15, max(1, self.total // 4096))

    def chunk_voxels(self, payload: bool) -> int:
        """Voxels in one chunk, with its records both in the making and being written."""
        bytes_per_voxel = 512 if payload else 160
        return max(64, min(1 << 21, self.total // bytes_per_voxel))
