"""Move vertices onto the edges and corners of the triangles, and give them their colours.

Each edge that a loop crosses gives a plane: the one that touches the surface where it is nearest to
that end of the edge which lies farther from the triangles. If that plane is less steep along the
edge than the field, it belongs to another face, and the other end is tried. The vertex goes to
where the planes meet best, even beyond its cube.

The tree of triangles counts lattice steps from the tile's first centre.
"""

from taichi_svo.kernels.bits import in_brick
from taichi_svo.meshing.kernels.contour import (
    IS_ROUGH,
    IS_THIN,
    LOOP_SHIFT,
    Contour,
    edge_ends,
    put_quad,
)
from taichi_svo.meshing.kernels.tile import FAR, Tile
from taichi_svo.proximity.kernels.tree import Tree
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F32s, Flag, I32s, IVec3, Vec3, f32, i32, ti
from taichi_svo.runtime.target import block_size
from taichi_svo.voxelize.kernels.records import TriangleRecord, nearest_weights
from taichi_svo.voxelize.kernels.shading import color_at

_AGREEING = 0.02  # Where the field differs by more, the nearest triangle is not the surface.
_DAMPING, _ROUNDS = 0.02, 4  # Directions that the planes hardly fix are moved along the less.
_FARTHEST_MOVE, _OFF_THE_SURFACE = 2.5, 0.15
_KEPT_APART = 0.02  # A vertex stops this much short, so that no two meet at a corner.
_BEHIND = 1.5  # A part's thickness shows in the distance this far behind its surface.


@record
class Guide:
    tree: Tree
    steps: f32  # in a voxel

    @func
    def closest(self, point: Vec3, within: f32) -> tuple[Vec3, Vec3]:
        """Return the triangles' nearest point, or one that is too far, and the normal there."""
        triangle = self.tree.nearest(point * self.steps, within * self.steps)
        found, normal = self.tree.closest_on(ti.max(triangle, 0), point * self.steps)
        return found / self.steps, normal


@func
def _plane_across(
    tile: Tile, guide: Guide, inward: IVec3, outward: IVec3
) -> tuple[Vec3, Vec3, i32]:
    """Return a point of the triangles and a normal, and whether the field agrees with them."""
    along, rise = outward - inward, tile.value(outward) - tile.value(inward)
    foot, normal, agrees, tries = 0.0 * along, -2.0 * along, 0, 0
    while tries < 2:
        end = ti.select((tile.level < 0) != (tries == 1), inward, outward)
        found, facing = guide.closest(1.0 * end, ti.abs(tile.level) + 2.0)
        gap, value = (end - found).norm(), tile.value(end)
        facing *= ti.select(facing.dot(along) < 0, -1, 1)
        if gap > _AGREEING:
            facing = (end - found) / ti.select(value < 0, -gap, gap)
        is_true = (ti.abs(gap - ti.abs(value)) < _AGREEING) | (ti.abs(value) > FAR / 2)
        if (facing.dot(along) > normal.dot(along)) & (is_true | (tries == 0)):
            foot, normal, agrees = found, facing, ti.i32(is_true)
        tries += 1 + ((normal.dot(along) > rise - _AGREEING) | tile.is_thin(inward))
    return foot, normal, agrees


@kernel
def sharpen_vertices(contour: Contour, guide: Guide, count: i32) -> None:
    """Move the rough vertices. Only those that really thicken a part stay flagged as thin."""
    ti.loop_config(block_dim=block_size(128))
    for vertex in range(count):
        tag, tile = contour.tags[vertex], contour.tile
        if tag & IS_ROUGH:
            voxel, mean = ti.Vector([tag, tag >> 8, tag >> 16]) & 255, contour.position(vertex)
            case, is_sound, grown = contour.cube(voxel) & 511, True, 0.0
            normals, pulls = ti.Matrix.zero(ti.f32, 3, 3), ti.Vector.zero(ti.f32, 3)
            for edge in range(12):
                if contour.loop_of(case, edge) == (tag >> LOOP_SHIFT) & 3:
                    lower, upper = edge_ends(edge)
                    inner = ti.select((case >> lower) & 1, lower, upper)
                    inward, outward = (
                        voxel + in_brick(inner),
                        voxel + in_brick(lower ^ upper ^ inner),
                    )
                    foot, normal, agrees = _plane_across(tile, guide, inward, outward)
                    is_sound, level = is_sound & (agrees != 0), tile.level
                    if tile.is_thin(inward):
                        lacking = tile.interpolated(foot - _BEHIND * normal) - (_BEHIND - 1)
                        level = ti.max(level, ti.min(lacking / 2, 0.5))
                    normals += normal.outer_product(normal)
                    pulls += normal * (normal.dot(foot - mean) + level)
                    grown = ti.max(grown, level - tile.level)
            damped, move = (normals + _DAMPING * ti.Matrix.identity(ti.f32, 3)).inverse(), 0 * mean
            for _ in range(_ROUNDS):
                move += damped @ (pulls - normals @ move)
            foot, _ = guide.closest(mean + move, ti.abs(tile.level) + 2.0)
            away = mean + move - foot
            off = away.norm() - ti.abs(tile.level)
            if (move.norm() > _FARTHEST_MOVE) | (ti.abs(off) > _OFF_THE_SURFACE + 2 * grown):
                move = (normals + 0.5 * ti.Matrix.identity(ti.f32, 3)).inverse() @ pulls
            elif (grown == 0) & (ti.abs(tile.level) > 2 * _OFF_THE_SURFACE):
                move -= off * away.normalized()  # Planes meet outside an edge that is rounded.
            if is_sound:
                contour.move(vertex, mean + (1 - _KEPT_APART) * move)
            contour.tags[vertex] = ti.select(grown > 0.1, tag, tag & ~IS_THIN)


@kernel
def turn_diagonals(contour: Contour, guide: Guide, count: i32, faces: I32s) -> None:
    """Of a bent quad's diagonals, take the one whose middle is nearer the surface."""
    ti.loop_config(block_dim=block_size(256))
    for quad in range(count):
        ring = ti.Vector([faces[6 * quad + place] for place in ti.static((0, 1, 2, 5))])
        a, b, c, d = [contour.position(ring[n]) for n in ti.static(range(4))]
        normal, level, gain = (c - a).cross(d - b), ti.abs(contour.tile.level), 0.0
        is_thin = contour.tags[ring.x] & IS_THIN
        if (ti.abs(normal.dot(b - a)) > 0.05 * normal.norm()) & (is_thin == 0):
            for turn in range(2):
                middle = ti.select(turn, b + d, a + c) / 2
                foot, _ = guide.closest(middle, level + 2.0)
                gain += (1 - 2 * turn) * ti.abs((middle - foot).norm() - level)
        if gain > _AGREEING:
            put_quad(faces, quad, ring.yzwx)


@kernel
def color_vertices(
    contour: Contour,
    guide: Guide,
    count: i32,
    records: I32s,
    width: i32,
    order: I32s,
    atlas: I32s,
    are_linear: Flag,
    colors: F32s,
) -> None:
    """Take the colour that is nearest a point just outside each vertex, so no lining shows."""
    ti.loop_config(block_dim=block_size(256))
    for vertex in range(count):
        tag, outward = contour.tags[vertex], ti.Vector.zero(ti.f32, 3)
        case = contour.cube(ti.Vector([tag, tag >> 8, tag >> 16]) & 255) & 511
        for edge in range(12):
            lower, upper = edge_ends(edge)
            if contour.loop_of(case, edge) == (tag >> LOOP_SHIFT) & 3:
                outward += (in_brick(upper) - in_brick(lower)) * (2 * ((case >> lower) & 1) - 1)
        point = (contour.position(vertex) + 0.2 * outward / ti.max(outward.norm(), 1)) * guide.steps
        triangle = ti.max(guide.tree.nearest(point, 1e9), 0)
        a = guide.tree.corner(triangle, 0)
        ab, ac = guide.tree.corner(triangle, 1) - a, guide.tree.corner(triangle, 2) - a
        b, c = nearest_weights(contour.position(vertex) * guide.steps - a, ab, ac)
        color = color_at(
            TriangleRecord(records, order[triangle] * width, width), b, c, atlas, are_linear
        )
        for channel in ti.static(range(3)):
            colors[3 * vertex + channel] = color[channel]
