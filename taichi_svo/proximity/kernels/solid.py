"""Exact signed distances to a solid, and points on its surface.

All lengths are lattice steps.
"""

from taichi_svo.core.grid import LATTICE_BITS
from taichi_svo.kernels.bits import three_at
from taichi_svo.kernels.entries import Entries, last_at_most
from taichi_svo.proximity.kernels.tree import Tree
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F32s, Flag, I32s, I64s, IVec3, Vec3, f32, i32, ti, u1, u64
from taichi_svo.runtime.target import block_size
from taichi_svo.voxelize.kernels.inputs import DeviceBatch
from taichi_svo.voxelize.kernels.records import TriangleRecord
from taichi_svo.voxelize.kernels.shading import color_at

UNSIGNED, BY_WINDING, BY_SIGHT = range(3)
FARTHEST = 2.0**44  # Beyond this, squares of areas would overflow.
AREA_BITS = 52
SAMPLE_WIDTH = 10  # a point, its normal, its colour, and a random share, or once judged 1 or 0
_LIFT = 48  # Faces that are closer than this lie on one another.


@record
class Solid:
    """A solid is told by the winding number of its ``shell``, or by what a flood has found.

    A point is then like the first centre around it that it sees. One that sees none is inside.
    """

    boundary: Tree  # what distances are measured to
    shell: Tree
    rule: i32
    centres: Entries  # the voxels whose centres are inside
    depth: i32

    @func
    def holds(self, point: Vec3) -> u1:
        is_inside = self.rule == BY_SIGHT
        if self.rule == BY_WINDING:
            is_inside = self.shell.winding(point) != 0
        width = ti.cast(1 << (LATTICE_BITS - self.depth), ti.f32)
        turn = ti.select(self.rule == BY_SIGHT, 0, 27)
        own = ti.floor(ti.min(ti.max(point / width, -2), (1 << self.depth) + 1), ti.i32)
        while turn < 27:
            voxel = own + (ti.Vector([turn, turn // 3, turn // 9]) + 1) % 3 - 1
            turn += 1
            # The segment goes a little past the centre, which may lie on a triangle.
            if not self.shell.blocks(point, point + 1.001 * ((voxel + 0.5) * width - point)):
                is_inside, turn = self.centres.has(voxel) != 0, 27
        return is_inside

    @func
    def measure(self, point: Vec3) -> tuple[f32, Vec3, i32]:
        """Return the signed distance, the closest point, and its place in the boundary."""
        place = ti.max(self.boundary.nearest(point, 2 * FARTHEST), 0)
        closest, _ = self.boundary.closest_on(place, point)
        return (point - closest).norm() * ti.select(self.holds(point), -1, 1), closest, place


@kernel
def measure_points(
    solid: Solid, points: F32s, count: i32, distances: F32s, closest: F32s, places: I32s
) -> None:
    ti.loop_config(block_dim=block_size(512))
    for index in range(count):
        distance, found, place = solid.measure(three_at(points, 3 * index))
        distances[index], places[index] = distance, place
        for axis in ti.static(range(3)):
            closest[3 * index + axis] = found[axis]


@kernel
def measure_rows(
    boundary: Tree, first: Vec3, step: f32, shape: IVec3, unit: f32, distances: F32s
) -> None:
    """Measure from a box of centres. Each distance bounds the next, which cuts its search short."""
    ti.loop_config(block_dim=block_size(16))
    for row in range(shape.x * shape.y):
        reach = FARTHEST
        for z in range(shape.z):
            point = first + step * ti.Vector([row // shape.y, row % shape.y, z])
            closest, _ = boundary.closest_on(ti.max(boundary.nearest(point, reach), 0), point)
            distances[row * shape.z + z] = (point - closest).norm() * unit
            reach = 1.001 * ((point - closest).norm() + step) + 64


@func
def _random(number: u64) -> u64:
    """This is SplitMix64, so a sample depends on its number alone."""
    mixed = number * ti.u64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> 30)) * ti.u64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> 27)) * ti.u64(0x94D049BB133111EB)
    return mixed ^ (mixed >> 31)


@record
class Faces:
    batch: DeviceBatch
    areas: I64s  # the sum of those before each triangle, of 2**`AREA_BITS` in all
    atlas: I32s
    are_linear: Flag
    has_colors: Flag


@kernel
def draw_samples(faces: Faces, first: I64s, count: i32, side: i32, samples: F32s) -> None:
    """Draw points evenly by area, on one ``side`` of their faces, or for 0 on either."""
    ti.loop_config(block_dim=block_size(2048))
    for index in range(count):
        one, other = [_random(2 * ti.u64(first[0] + index) + n) for n in ti.static(range(2))]
        triangle = last_at_most(faces.areas, faces.batch.count, ti.i64(one >> (64 - AREA_BITS)))
        weights = (ti.cast(ti.Vector([other >> 41, other & 0x7FFFFF]), ti.f32) + 0.5) / (1 << 23)
        weights = ti.select(weights.sum() > 1, 1 - weights, weights)
        a, b, c = faces.batch.points(triangle)
        point = a + (weights.x * (b - a) + weights.y * (c - a))
        normal = ti.cast(ti.cast(b - a, ti.i64).cross(ti.cast(c - a, ti.i64)), ti.f32).normalized(
            1e-9
        )
        normal *= ti.select(side == 0, 2 * ti.i32(one & 1) - 1, side)
        color, width = 0 * point, faces.batch.width
        if faces.has_colors:
            own = TriangleRecord(faces.batch.records, triangle * width, width)
            color = color_at(own, weights.x, weights.y, faces.atlas, faces.are_linear)
        for column in ti.static(range(3)):
            for part, values in ti.static(enumerate((point, normal, color))):
                samples[SAMPLE_WIDTH * index + 3 * part + column] = values[column]
        samples[SAMPLE_WIDTH * index + 9] = (ti.f32((one >> 1) & 2047) + 0.5) / 2048


@kernel
def judge_samples(solid: Solid, faces: Tree, count: i32, samples: F32s) -> None:
    """A sample counts if the outside is before it. Where n faces coincide, one in n does."""
    ti.loop_config(block_dim=block_size(512))
    for index in range(count):
        start = SAMPLE_WIDTH * index
        point, lift = three_at(samples, start), _LIFT * three_at(samples, start + 3)
        counts = samples[start + 9] * faces.count_between(point - lift, point + lift, 1 << 30) < 1
        if counts:
            counts = not solid.holds(point + lift)
        samples[start + 9] = ti.f32(counts)
