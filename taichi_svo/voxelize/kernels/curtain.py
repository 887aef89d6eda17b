"""Sum the solid angles of a `mending.curtain.Curtain`, by a walk of its tree."""

from taichi_svo.kernels.bits import three_at
from taichi_svo.runtime.decorators import func, kernel
from taichi_svo.runtime.language import F32s, I32s, Vec3, f32, i32, ti
from taichi_svo.runtime.target import block_size

FAN_BITS = 2  # A group has four members.
# A group has its centre, its radius, the sum of its segments' x and y extents, and each of those
# two times the segments' offsets from the centre. A segment has its start, its end and its count.
GROUP_WIDTH, SEGMENT_WIDTH = 12, 7

_FAR = 3  # times a group's radius


@func
def _length_plus_z(offset: Vec3) -> f32:
    """Return the length plus z, keeping precision where the two nearly cancel."""
    total = offset.norm() + ti.abs(offset.z)
    return ti.select(offset.z < 0, offset.xy.norm_sqr() / total, total)


@func
def _exact_angle(a: Vec3, b: Vec3) -> f32:
    """Return Van Oosterom and Strackee's solid angle of a triangle whose third corner is far up."""
    return 2 * ti.atan2(a.xy.cross(b.xy), _length_plus_z(a) * _length_plus_z(b) + a.xy.dot(b.xy))


@func
def _far_angle(groups: F32s, start: i32, offset: Vec3) -> f32:
    """Estimate a group's angle. A short segment e at r subtends (r x e).z / (|r| (|r| + z))."""
    length, raised = offset.norm(), _length_plus_z(offset)
    by_x, by_y = three_at(groups, start + 6), three_at(groups, start + 9)
    u = 1 / (length * raised)
    slopes = offset * (1 + raised / length) + ti.Vector([0, 0, length])  # the gradient of 1 / u
    change = slopes.dot(offset.x * by_y - offset.y * by_x)
    first_moment = offset.x * groups[start + 5] - offset.y * groups[start + 4]
    return u * (first_moment + by_y.x - by_x.y - u * change)


@kernel
def sum_angles(
    points: F32s, count: i32, segments: F32s, groups: F32s, levels: I32s, top: i32, angles: F32s
) -> None:
    """``levels`` has each level's first group and size. Level 0 is the segments themselves."""
    ti.loop_config(block_dim=block_size(16))
    for point in range(count):
        eye, angle, level, member = three_at(points, 3 * point), 0.0, top, 0
        while (level < top) | (member == 0):
            is_done = True
            if member < levels[2 * level + 1]:
                if level == 0:
                    start = SEGMENT_WIDTH * member
                    a, b = three_at(segments, start) - eye, three_at(segments, start + 3) - eye
                    angle += _exact_angle(a, b) * segments[start + 6]
                else:
                    start = GROUP_WIDTH * (levels[2 * level] + member)
                    offset = three_at(groups, start) - eye
                    gap = offset.xy.norm_sqr() + ti.max(offset.z, 0) ** 2  # to the group's curtain
                    is_done = gap > (_FAR * groups[start + 3]) ** 2
                    if is_done:
                        angle += _far_angle(groups, start, offset)
            if is_done:
                member += 1
                while member & ((1 << FAN_BITS) - 1) == 0:
                    level, member = level + 1, member >> FAN_BITS
            else:
                level, member = level - 1, member << FAN_BITS
        angles[point] = angle
