"""Give a voxel that holds several points their mean colour and normal.

Floats would add up differently in each order, so the sums are whole numbers. Each has two words,
since not every back end has wider atomics.
"""

from taichi_svo.kernels.morton import local_key
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import F32s, Flag, I32s, i32, ti
from taichi_svo.runtime.target import atomic_block_size, block_size
from taichi_svo.voxelize.kernels.inputs import BlockTable, Region
from taichi_svo.voxelize.kernels.records import TriangleRecord
from taichi_svo.voxelize.kernels.shading import MODEL, NORMAL, model_color

SUM_WORDS = 14  # For each voxel there are the sums of the count, the colour and the normal.
_ONE = 1 << 24


@func
def _add(sums: I32s, word: i32, amount: i32) -> None:
    before = ti.u32(ti.atomic_add(sums[word], amount))
    if before + ti.u32(amount) < before:
        sums[word + 1] += 1


@kernel
def sum_points(
    region: Region, table: BlockTable, atlas: I32s, are_linear: Flag, sums: I32s
) -> None:
    """Add each point's count, colour and normal to its voxel, plus 1 so no value is negative."""
    ti.loop_config(block_dim=atomic_block_size(block_size(512)))
    for index in range(region.count):
        point, batch = region.triangle(index), region.batch
        if (point.high - point.low).min() >= 0:
            row = TriangleRecord(batch.records, index * batch.width, batch.width)
            color, _ = model_color(row, region.corner + point.low, region.depth, atlas, are_linear)
            start = SUM_WORDS * table.voxel_rank(local_key(point.low.x, point.low.y, point.low.z))
            _add(sums, start, 1)
            for i in range(3):
                _add(sums, start + 2 + 2 * i, ti.i32(color[i] * _ONE) + _ONE)
                _add(sums, start + 8 + 2 * i, ti.i32(row.normal()[i] * _ONE) + _ONE)


@kernel
def take_means(sums: I32s, voxels: i32, mode: i32, colors: F32s, normals: F32s) -> None:
    ti.loop_config(block_dim=block_size(512))
    for voxel in range(voxels):
        totals = ti.Vector.zero(ti.i64, SUM_WORDS // 2)
        for i in ti.static(range(SUM_WORDS // 2)):
            word = SUM_WORDS * voxel + 2 * i
            totals[i] = (ti.i64(sums[word + 1]) << 32) | ti.i64(ti.u32(sums[word]))
        if totals[0] > 1:
            means = ti.cast(totals // totals[0] - _ONE, ti.f32) / _ONE
            normal = ti.select(means[4:7].norm() > 1e-6, means[4:7].normalized(), 0.0)
            for i in ti.static(range(3)):
                normals[3 * voxel + i] = normal[i]
                if mode == MODEL:
                    colors[3 * voxel + i] = means[1 + i]
                elif mode == NORMAL:
                    colors[3 * voxel + i] = (normal[i] + 1) / 2
