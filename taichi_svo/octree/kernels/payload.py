"""Write a chunk's .octreedata records, given its `numbering`.

A record is eight 32-bit words: the Morton key in two, the colour, the normal.
"""

from typing import Any

from taichi_svo.kernels.bits import lowest_bit, octant_mask, three_at
from taichi_svo.octree.format import CANCELLED
from taichi_svo.octree.kernels.numbering import DATA_RECORDS, NO_NODE, VOXELS, Numbering
from taichi_svo.runtime.decorators import func, kernel, while_translating
from taichi_svo.runtime.language import F32s, Flag, I32s, Vector, i32, i64, ti
from taichi_svo.runtime.target import block_size, target_arch

_RECORD_WORDS, _KEY_WORDS, _VALUES = 8, 2, 6


@func
def _put_record(records: I32s, slot: i32, key: i64, values: Vector) -> None:
    records[_RECORD_WORDS * slot] = ti.i32(key)
    records[_RECORD_WORDS * slot + 1] = ti.i32(key >> 32)
    for i in ti.static(range(_VALUES)):
        records[_RECORD_WORDS * slot + _KEY_WORDS + i] = ti.bit_cast(values[i], ti.i32)


@while_translating
def _working_type() -> Any:
    """Return float32, or float64 on CUDA, where Taichi always lets float32 fuse and approximate."""
    return ti.f64 if target_arch() == "cuda" else ti.f32


@func
def _rounded(values: Vector) -> Vector:
    """Round to float32's precision, using integers so that the compiler keeps to float64."""
    if ti.static(target_arch() == "cuda"):
        bits = ti.bit_cast(values, ti.i64)
        return ti.bit_cast((bits + (2**28 - 1) + ((bits >> 29) & 1)) >> 29 << 29, ti.f64)
    else:
        return values


@func
def _mean(total: Vector, count: i32) -> Vector:
    """Return a mean payload, by the same operations in the same order as `format.mean_payload`."""
    mean = ti.cast(total, _working_type()) / ti.cast(count, _working_type())
    for i in ti.static(range(_VALUES)):
        mean[i] = _rounded(mean[i])
    square = _rounded(_rounded(mean[3] * mean[3]) + _rounded(mean[4] * mean[4]))
    length = _rounded(ti.sqrt(_rounded(square + _rounded(mean[5] * mean[5]))))
    scale = ti.select(length > CANCELLED, _rounded(1 / length), 0.0)
    for i in ti.static(range(3, _VALUES)):
        mean[i] = _rounded(mean[i] * scale)
    return ti.cast(mean, ti.f32)


@kernel
def emit_brick_payloads(
    chunk: Numbering, colors: F32s, normals: F32s, levels: Flag, records: I32s
) -> None:
    """Write the voxels' records, and with ``levels`` those of the two levels above them."""
    appended = chunk.sizes
    ti.loop_config(block_dim=block_size(256))
    for brick in range(chunk.bricks):
        rank = appended.before(VOXELS, chunk.firsts[brick])
        slot = appended.before(DATA_RECORDS, chunk.firsts[brick])
        brick_total, octants = ti.Vector.zero(ti.f32, _VALUES), 0
        for octant in range(8):
            mask = octant_mask(chunk.masks[brick], octant)
            total, rest = ti.Vector.zero(ti.f32, _VALUES), mask
            while rest != 0:
                color, normal = three_at(colors, 3 * rank), three_at(normals, 3 * rank)
                values = ti.Vector([color.x, color.y, color.z, normal.x, normal.y, normal.z])
                key = (chunk.keys[brick] << 6) | (8 * octant + lowest_bit(rest))
                _put_record(records, slot, key, values)
                total += values
                rank, slot = rank + 1, slot + 1
                rest &= rest - 1
            if mask * levels != 0:
                mean = _mean(total, ti.math.popcnt(mask))
                _put_record(records, slot, 0, mean)
                brick_total += mean
                octants, slot = octants + 1, slot + 1
        if levels:
            _put_record(records, slot, 0, _mean(brick_total, octants))


@kernel
def emit_level_payloads(chunk: Numbering, level: i32, records: I32s) -> None:
    """Write the means of the nodes ``level`` above the bricks, from the level below."""
    tree, appended = chunk.links, chunk.sizes
    ti.loop_config(block_dim=block_size(512))
    for brick in range(chunk.bricks):
        node = chunk.firsts[brick] + level
        if node < chunk.firsts[brick + 1]:
            total, children, child = ti.Vector.zero(ti.f32, _VALUES), 0, tree.first_child(node)
            while child != NO_NODE:
                slot = appended.before(DATA_RECORDS, child + 1) - 1  # the last that it appends
                for i in ti.static(range(_VALUES)):
                    total[i] += ti.bit_cast(records[_RECORD_WORDS * slot + _KEY_WORDS + i], ti.f32)
                children, child = children + 1, tree.next_sibling(child)
            _put_record(records, appended.before(DATA_RECORDS, node), 0, _mean(total, children))
