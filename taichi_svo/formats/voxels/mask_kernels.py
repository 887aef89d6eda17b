"""Set the bytes of a whole array in memory. This runs only on the CPU."""

from taichi_svo.kernels.bits import has_bit, in_brick
from taichi_svo.kernels.entries import Entries
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.runtime.decorators import kernel
from taichi_svo.runtime.language import IVec3, U8s, ti


@kernel
def set_cells(entries: Entries, shape: IVec3, cells: U8s) -> None:
    """The cells are indexed [x, y, z], and begin as zeros."""
    ti.loop_config(block_dim=512)
    for entry in range(entries.count):
        low, mask = 4 * morton_decode(entries.keys[entry]), entries.masks[entry]
        steps, width = ti.Vector([shape.y * shape.z, shape.z, 1]), 4 << entries.spans[entry]
        if width > 4:
            for x, y in ti.ndrange(width, width):
                first = steps.dot(low) + x * steps.x + y * steps.y
                for z in range(width):
                    cells[first + z] = ti.u8(1)
        elif (low + 4 <= shape).all():
            for octant in ti.static(range(8)):  # Taichi warns of one unrolled loop of 64.
                for bit in ti.static(range(8 * octant, 8 * octant + 8)):
                    cells[steps.dot(low) + steps.dot(in_brick(bit))] = ti.u8(has_bit(mask, bit))
        else:
            for bit in range(64):
                if has_bit(mask, bit):
                    cells[steps.dot(low + in_brick(bit))] = ti.u8(1)
