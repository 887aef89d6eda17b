"""Quantize the blocks of a compact payload, exactly as `payloads` does. For the CPU alone."""

from taichi_svo.kernels.bits import three_at
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import F32s, I32s, U8s, Vec2, Vec3, Vector, i32, ti, u1

BLOCK_VOXELS = 4096
COLOR_STEPS = 32  # Half a step is 3.98 / 255.
NORMAL_STEPS = 127  # They go from the middle of the octahedral map to its side.
NO_NORMAL = 255
PLANES = 7  # There are three for the colour, two for the normal, and two for the run's length.
_ROUNDER = 1.5 * 2**23  # Adding it leaves the nearest whole number in a float32's low bits.


@func
def _nearest(values: Vector) -> Vector:
    return ti.bit_cast(values + _ROUNDER, ti.i32) & 255


@func
def _is_plain(color: Vec3, normal: Vec3) -> u1:
    square = normal.x * normal.x + normal.y * normal.y + normal.z * normal.z
    return (ti.abs(color - 0.5) <= 0.5).all() & ((normal == 0).all() | (ti.abs(square - 1) < 1e-3))


@func
def _folded(normal: Vec3) -> Vec2:
    length = ti.abs(normal.x) + ti.abs(normal.y) + ti.abs(normal.z)
    square = normal.xy / ti.select(length > 0, length, 1.0)
    if normal.z < 0:
        is_negative, corner = ti.bit_cast(square, ti.i32) < 0, ti.abs(1 - ti.abs(square.yx))
        square = ti.select(is_negative, -corner, corner)
    return ti.select(length > 0, (square + 1) * NORMAL_STEPS, NO_NORMAL * 1.0)


@kernel
def quantize_blocks(rows: F32s, count: i32, planes: U8s, runs: I32s) -> None:
    """Fill each block's planes, and count its runs. A block that must stay exact gets 0."""
    ti.loop_config(block_dim=1)
    for block in range((count + BLOCK_VOXELS - 1) // BLOCK_VOXELS):
        first, are_plain = block * BLOCK_VOXELS, True
        run, start, last = -1, 0, ti.Vector([-1, -1, -1, -1, -1])
        color_before, normal_before = ti.Vector([0.0, 0.0, 0.0]), ti.Vector([0.0, 0.0, 0.0])
        for voxel in range(first, ti.min(first + BLOCK_VOXELS, count)):
            color, normal = three_at(rows, 6 * voxel), three_at(rows, 6 * voxel + 3)
            # Most voxels are just as the one before. As in NumPy, -0 counts as 0 here.
            if voxel == first or (color != color_before).any() or (normal != normal_before).any():
                are_plain &= _is_plain(color, normal)
                steps, place = _nearest(color * COLOR_STEPS), _nearest(_folded(normal))
                codes = ti.Vector([steps.x, steps.y, steps.z, place.x, place.y])
                if (codes != last).any():
                    run, start, last = run + 1, voxel, codes
            color_before, normal_before = color, normal
            red, green, blue, u, v = last
            values = ti.Vector([red, green, blue, u, v, voxel - start, (voxel - start) >> 8])
            for plane in ti.static(range(PLANES)):
                planes[PLANES * first + plane * BLOCK_VOXELS + run] = ti.u8(values[plane])
        runs[block] = ti.select(are_plain, run + 1, 0)
