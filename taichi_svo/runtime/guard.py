"""Stop before Mesa's software Vulkan driver crashes the process.

Taichi takes a descriptor set for each launch, and frees them only when their pool reports that it
is full. That driver's pool never does, and each set is a memory mapping, of which Linux allows few.
"""

import sys
from pathlib import Path

from taichi_svo.core.errors import BackendError

_CHECK_EVERY = 128
_RESERVE = 6000


def mappings_left() -> int:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return limit - Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return sys.maxsize


class MappingGuard:
    def __init__(self, active: bool) -> None:
        self._active, self._calls = active, 0

    def check(self) -> None:
        """Raise an error if the mappings are nearly used up. Call it every few launches."""
        self._calls += 1
        if self._active and self._calls % _CHECK_EVERY == 0 and mappings_left() < _RESERVE:
            raise BackendError(
                "This Vulkan driver leaks a memory mapping with each launch, and they are nearly "
                "used up. Use --arch cpu, or raise the kernel setting vm.max_map_count."
            )
