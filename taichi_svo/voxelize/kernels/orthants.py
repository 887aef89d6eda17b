r"""The shortest path, for a triangle whose box is at most 2 voxels wide.

The 8 voxels meet at one point, the *centre*. The triangle does not leave them, so it meets a voxel
if it meets the whole orthant that the voxel starts. Few tests can fail then. Seen along an axis, an
edge rules out one quadrant at most, the one behind it, and only if the centre lies outside it:

        +-----+-----+
        |  a--|---c |      The centre o lies outside the edge from a to b, whose inner side is
        |    \|   | |      up and to the right. So the lower left quadrant is empty.
        +-----o\--|-+
        |     |  \b |
        +-----+-----+

Likewise the plane rules out the one orthant that faces away from it. Where a normal has a zero,
the choice along that axis is arbitrary, and what it spares is ruled out by an edge or by the box.

Bounds: the corners lie within 2**WIDEST_SHIFT steps of the centre, so a volume stays under 2**63.
"""

from taichi_svo.runtime.decorators import func
from taichi_svo.runtime.language import LVec3, i64, ti

WIDEST_SHIFT = 20


@func
def missed_orthants(a: LVec3, b: LVec3, c: LVec3, upper: LVec3) -> i64:
    """Return the voxels that a triangle misses, for corners that are counted from the centre.

    ``upper`` has, for each axis, the mask of the voxels that lie above the centre.
    """
    ab, bc, ca = a.cross(b), b.cross(c), c.cross(a)
    normal = ab + bc + ca
    missed = (
        _behind_edge(b - a, ab, normal, upper)
        | _behind_edge(c - b, bc, normal, upper)
        | _behind_edge(a - c, ca, normal, upper)
    )
    volume = a.dot(bc)  # positive if the normal points from the centre toward the plane
    away = upper ^ ~_if_negative(normal ^ volume)
    return missed[0] | missed[1] | missed[2] | (away[0] & away[1] & away[2] & -ti.i64(volume != 0))


@func
def _behind_edge(edge: LVec3, swept: LVec3, normal: LVec3, upper: LVec3) -> LVec3:
    """Return what an edge rules out along x, y and z. ``swept`` is its ends' cross product."""
    clockwise = _if_negative(normal)
    centre_outside = _if_negative(swept * (clockwise | 1))
    first_axis = upper.yzx ^ _if_negative(edge.zxy) ^ clockwise
    second_axis = ~upper.zxy ^ _if_negative(edge.yzx) ^ clockwise
    return centre_outside & first_axis & second_axis


@func
def _if_negative(values: LVec3) -> LVec3:
    """Return all ones for a negative value, else zero. An exclusive or with it inverts a mask."""
    return values >> 63
