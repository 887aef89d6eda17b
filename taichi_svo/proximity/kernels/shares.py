"""Count the triangles under many points of a voxel, as `proximity.shares` describes."""

from taichi_svo.kernels.bits import three_at
from taichi_svo.proximity.kernels.tree import Tree
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F32s, I32s, Vec3, i32, ti
from taichi_svo.runtime.target import block_size

MOST_POINTS = 2048
UNITE, SUBTRACT, INTERSECT = range(3)


@record
class Samples:
    """The same ``each`` points in all of ``count`` voxels."""

    points: F32s  # `MOST_POINTS` values of x, then of y and of z
    each: i32
    voxels: F32s  # their low corners
    count: i32
    windings: I32s
    states: I32s  # whether each point of each voxel is inside so far
    totals: I32s  # for each voxel, the points that are inside, and 1 if any is inside twice


@record
class _Prism:
    """A voxel, and all that is under it."""

    samples: Samples
    voxel: i32
    low: Vec3

    @func
    def meets(self, low: Vec3, high: Vec3) -> i32:
        return ti.i32((low < self.low + 1).all() & (high.xy > self.low.xy).all())

    @func
    def visit(self, tree: Tree, leaf: i32) -> i32:
        for lane in range(ti.min(8, tree.count - 8 * leaf)):
            a, b, c = tree.corners(leaf, lane)
            if self.meets(ti.min(a, b, c), ti.max(a, b, c)):
                self._cross(a - self.low, b - self.low, c - self.low)
        return 0

    @func
    def _cross(self, a: Vec3, b: Vec3, c: Vec3) -> None:
        samples, normal = self.samples, (b - a).cross(c - a)
        sign = ti.select(normal.z > 0, 1.0, -1.0)
        # Each edge has a linear term that is positive on its inner side, and so has the plane.
        xs, ys = ti.Vector([a.x, b.x, c.x]), ti.Vector([a.y, b.y, c.y])
        along_x, along_y, constant = (
            sign * (ys - ys.yzx),
            sign * (xs.yzx - xs),
            sign * (xs * ys.yzx - ys * xs.yzx),
        )
        upward, first = sign * normal, self.voxel * samples.each
        is_met = (constant + ti.max(along_x, 0) + ti.max(along_y, 0) > 0).all() & (normal.z != 0)
        for n in range(samples.each * is_met):
            x, y, z = [samples.points[n + axis * MOST_POINTS] for axis in ti.static(range(3))]
            is_over = (along_x * x + along_y * y + constant > 0).all()
            is_over &= upward.dot(ti.Vector([x, y, z])) > upward.dot(a)
            winding = samples.windings[first + n]  # A plain "-=" would be atomic.
            samples.windings[first + n] = winding - ti.select(is_over, ti.i32(sign), 0)


@kernel
def apply_solid(tree: Tree, operation: i32, samples: Samples) -> None:
    """Combine the states with the inside of a closed surface."""
    ti.loop_config(block_dim=block_size(32))
    for voxel in range(samples.count):
        first, inside, faults = voxel * samples.each, 0, 0
        for n in range(samples.each):
            samples.windings[first + n] = 0
        tree.walk(_Prism(samples, voxel, three_at(samples.voxels, 3 * voxel)))
        for n in range(samples.each):
            winding, state = samples.windings[first + n], samples.states[first + n]
            own = ti.i32(winding != 0) ^ ti.i32(operation == SUBTRACT)
            state = ti.select(operation == UNITE, state | own, state & own)
            samples.states[first + n], inside, faults = (
                state,
                inside + state,
                faults | (winding >> 1),
            )
        samples.totals[2 * voxel], samples.totals[2 * voxel + 1] = inside, ti.i32(faults != 0)
