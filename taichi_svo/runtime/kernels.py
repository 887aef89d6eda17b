"""Array primitives for every back end. Taichi's own prefix sum runs on CUDA and Vulkan only."""

from taichi_svo.runtime.decorators import kernel
from taichi_svo.runtime.language import FlatArray, I32s, IVec2, i32, ti

GROUP_BITS = 8
GROUP = 1 << GROUP_BITS


def scan_scratch_size(count: int) -> int:
    groups = count // GROUP + 1
    return groups + groups // GROUP + 1


@kernel
def exclusive_scan(values: I32s, count: i32, sums: I32s, probe: i32) -> IVec2:
    """Replace ``values[:count + 1]`` by the sums before each; return those at probe and count.

    ``sums`` gets the total of each group of values, and after those of each group of groups.
    """
    groups = (count >> GROUP_BITS) + 1
    ti.loop_config(block_dim=128)
    for group in range(groups):
        total = 0
        for i in range(group * GROUP, ti.min(group * GROUP + GROUP, count)):
            total += values[i]
        sums[group] = total
    for upper in range(groups >> GROUP_BITS):
        total = 0
        for i in range(GROUP):
            total += sums[upper * GROUP + i]
        sums[groups + upper] = total
    ti.loop_config(block_dim=128)
    for group in range(groups):
        total = 0
        for i in range(group >> GROUP_BITS):
            total += sums[groups + i]
        for i in range(group & -GROUP, group):
            total += sums[i]
        for i in range(group * GROUP, ti.min(group * GROUP + GROUP, count + 1)):
            value = values[i]
            values[i] = total
            total += value
    return ti.Vector([values[probe], values[count]])


@kernel
def copy(source: FlatArray, target: FlatArray, count: i32) -> None:
    for i in range(count):
        target[i] = source[i]


@kernel
def fill(target: I32s, count: i32, value: i32) -> None:
    for i in range(count):
        target[i] = value
