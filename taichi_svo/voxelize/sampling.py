"""Estimate what a mesh will give, by voxelizing a few of its cells.

Some cells of each level are picked at even steps, and each stands for those that were passed over.
This is the real voxelizer at the real size, so overlaps, thin parts and cutouts all count rightly.
"""

from collections import defaultdict
from collections.abc import Sequence

from taichi_svo.core.census import Census
from taichi_svo.voxelize.partition import BinnedCell
from taichi_svo.voxelize.voxelizer import Voxelizer

_SAMPLES = 96
_SAMPLE_HEIGHT = 7
_GAPS_PER_SAMPLE = 8  # A cell without surface costs far less.


def sampled_census(
    voxelizer: Voxelizer, cells: Sequence[BinnedCell], samples: int = _SAMPLES
) -> Census:
    alike: dict[tuple[bool, int], list[BinnedCell]] = defaultdict(list)
    for binned in cells:
        alike[binned.is_gap, binned.cell.height].append(binned)
    total, partitioner = Census(), voxelizer.partitioner
    for (are_gaps, height), group in alike.items():
        count = min(len(group), samples * (_GAPS_PER_SAMPLE if are_gaps else 1))
        for binned in (group[(2 * n + 1) * len(group) // (2 * count)] for n in range(count)):
            if are_gaps or height <= _SAMPLE_HEIGHT:
                found = sum(
                    map(Census.of, (c.on_host() for c in voxelizer.chunks([binned]))), Census()
                )
            else:
                spool, levels = partitioner.nested_spool(), height - _SAMPLE_HEIGHT
                children = partitioner.split(binned, spool, levels)
                found = sampled_census(voxelizer, children, -(-samples // count))
            total += found * (len(group) / count)
    return total
