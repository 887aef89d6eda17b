"""The exact Euclidean distance transform of Meijster, Roerdink and Hesselink, *A General Algorithm
for Computing Distance Transforms in Linear Time*, 2000, in integers.

``cells`` is a flat [x, y, z] cube of squared distances. ``bits`` has a bit for each set voxel.
"""

from taichi_svo.kernels.decorators import kernel
from taichi_svo.kernels.program import block_size
from taichi_svo.kernels.runtime import I32s, Value, ti

UNREACHED = 2**30


@ti.func
def _is_set(bits: Value, cell: ti.i32) -> ti.i32:
    return bits[cell >> 5] >> (cell & 31) & 1


@kernel
def seed_surface(bits: I32s, size: ti.i32, cells: I32s) -> None:
    """Zero at each set voxel that has an empty face neighbour or lies on the grid's side."""
    ti.loop_config(block_dim=64)
    for row in range(size * size):
        x, y = row // size, row % size
        for z in range(size):
            cell = row * size + z
            exposed = _is_set(bits, cell)
            if exposed and ti.min(x, y, z) > 0 and ti.max(x, y, z) < size - 1:
                covered = 1
                for step in ti.static((1, size, size * size)):
                    covered &= _is_set(bits, cell - step) & _is_set(bits, cell + step)
                exposed = 1 - covered
            cells[cell] = (1 - exposed) * UNREACHED


@kernel
def sweep_lines(
    cells: I32s,
    size: ti.i32,
    stride: ti.i32,
    first_line: ti.i32,
    lines: ti.i32,
    stack: I32s,
    line_step: ti.i32,
    entry_step: ti.i32,
) -> None:
    """Replace each line by the lower envelope of the parabolas that its values root.

    A stack entry is a parabola's position, its value, and the first cell where it is lowest.
    """
    ti.loop_config(block_dim=64)
    for item in range(lines):
        line = first_line + item
        first = line // stride * stride * size + line % stride
        bottom = 3 * item * line_step
        top = bottom - 3 * entry_step
        for i in range(size):
            value = cells[first + i * stride]
            if value < UNREACHED:
                start, searching = 0, top >= bottom
                while searching:
                    other = stack[top]
                    gain = value - stack[top + 1] + i * i - other * other
                    if gain < 2 * (i - other) * stack[top + 2]:
                        top -= 3 * entry_step
                        searching = top >= bottom
                    else:
                        start, searching = gain // (2 * (i - other)) + 1, False
                if start < size:
                    top += 3 * entry_step
                    stack[top], stack[top + 1], stack[top + 2] = i, value, start
        if top >= bottom:
            for back in range(size):
                i = size - 1 - back
                cells[first + i * stride] = (i - stack[top]) * (i - stack[top]) + stack[top + 1]
                if i == stack[top + 2]:
                    top -= 3 * entry_step


@kernel
def take_roots(bits: I32s, count: ti.i32, voxel_size: ti.f32, cells: I32s) -> None:
    """Turn the squares into the bits of float32 distances, negative at set voxels."""
    ti.loop_config(block_dim=ti.static(block_size(1024)))
    for cell in range(count):
        distance = ti.sqrt(ti.f32(cells[cell])) * voxel_size
        if _is_set(bits, cell) and cells[cell] > 0:
            distance = -distance
        cells[cell] = ti.bit_cast(distance, ti.i32)
