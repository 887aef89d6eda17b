"""Find which snapped triangles a grid clips."""

from taichi_svo.runtime.decorators import kernel
from taichi_svo.runtime.language import Flag, I32s, IVec3, ti
from taichi_svo.runtime.target import block_size
from taichi_svo.voxelize.kernels.inputs import DeviceBatch

INSIDE, CUT, OUTSIDE = range(3)


@kernel
def locate_triangles(batch: DeviceBatch, far_sides: IVec3, solid: Flag, places: I32s) -> None:
    """Classify each triangle as INSIDE the grid, OUTSIDE beyond one of its sides, or to be CUT.

    What lies under the grid counts for a solid, and so is CUT too.
    """
    ti.loop_config(block_dim=block_size(1024))
    for triangle in range(batch.count):
        a, b, c = batch.points(triangle)
        low, high = ti.min(a, b, c), ti.max(a, b, c)
        place = CUT
        if (low.min() >= 0) & (high <= far_sides).all():
            place = INSIDE
        elif (low > far_sides).any() | (ti.min(high.x, high.y, high.z * (1 - solid)) < 0):
            place = OUTSIDE
        places[triangle] = place
