"""The exact Euclidean distance transform of Meijster, Roerdink and Hesselink, *A General Algorithm
for Computing Distance Transforms in Linear Time*, 2000, in integers.

``cells`` is a flat [x, y, z] box of squared distances. ``bits`` has a bit for each set voxel.
"""

from taichi_svo.kernels.bits import reread
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import I32s, IVec3, f32, i32, ti
from taichi_svo.runtime.target import atomic_block_size, block_size

UNREACHED = 2**30
LONGEST_LINE = 2**14  # Squares along all three axes then stay below UNREACHED.
ENTRY_WIDTH = 3  # the words of a parabola on a stack
_POSITION, _VALUE, _LOWEST_FROM = range(ENTRY_WIDTH)


@func
def _is_set(bits: I32s, cell: i32) -> i32:
    return (bits[cell >> 5] >> (cell & 31)) & 1


@kernel
def seed_surface(bits: I32s, shape: IVec3, cells: I32s) -> None:
    """Put zero at each set voxel that has an empty face neighbour or lies on the grid's side."""
    ti.loop_config(block_dim=64)
    for row in range(shape.x * shape.y):
        for z in range(shape.z):
            voxel, cell = ti.Vector([row // shape.y, row % shape.y, z]), row * shape.z + z
            exposed = _is_set(bits, cell)
            if exposed and voxel.min() > 0 and (voxel < shape - 1).all():
                covered = 1
                for step in ti.static((1, shape.z, shape.y * shape.z)):
                    covered &= _is_set(bits, cell - step) & _is_set(bits, cell + step)
                exposed = 1 - covered
            cells[cell] = (1 - exposed) * UNREACHED


@kernel
def sweep_lines(
    cells: I32s,
    size: i32,
    stride: i32,
    first_line: i32,
    lines: i32,
    stack: I32s,
    line_step: i32,
    entry_step: i32,
) -> None:
    """Replace each line by the lower envelope of the parabolas that its values root.

    Each line has a stack of the parabolas that are lowest somewhere so far.
    """
    ti.loop_config(block_dim=atomic_block_size(64))
    for item in range(lines):
        line = first_line + item
        first = (line // stride) * stride * size + line % stride
        bottom = ENTRY_WIDTH * item * line_step
        top = bottom - ENTRY_WIDTH * entry_step
        for i in range(size):
            value = cells[first + i * stride]
            if value < UNREACHED:
                start, searching = 0, top >= bottom
                while searching:
                    other = reread(stack, top + _POSITION)
                    gain = value - reread(stack, top + _VALUE) + i * i - other * other
                    if gain < 2 * (i - other) * reread(stack, top + _LOWEST_FROM):
                        top -= ENTRY_WIDTH * entry_step
                        searching = top >= bottom
                    else:
                        start, searching = gain // (2 * (i - other)) + 1, False
                if start < size:
                    top += ENTRY_WIDTH * entry_step
                    stack[top + _POSITION], stack[top + _VALUE] = i, value
                    stack[top + _LOWEST_FROM] = start
        if top >= bottom:
            for back in range(size):
                i = size - 1 - back
                gap = i - reread(stack, top + _POSITION)
                cells[first + i * stride] = gap * gap + reread(stack, top + _VALUE)
                if i == reread(stack, top + _LOWEST_FROM):
                    top -= ENTRY_WIDTH * entry_step


@kernel
def take_roots(bits: I32s, count: i32, voxel_size: f32, cells: I32s) -> None:
    """Turn the squares into the bits of float32 distances, negative at set voxels."""
    ti.loop_config(block_dim=block_size(1024))
    for cell in range(count):
        distance = ti.sqrt(ti.f32(cells[cell])) * voxel_size
        if _is_set(bits, cell) and cells[cell] > 0:
            distance = -distance
        cells[cell] = ti.bit_cast(distance, ti.i32)
