r"""Find the *shells* of a mesh: the sets of face sides that look into one and the same space.

Around each edge the faces are ordered by angle, and two neighbours' sides that look at each other
are joined. Which way a face is turned plays no part. Seen along an edge with three faces:

        a | b          a and f are joined, and so are b and c, and d and e.
          |
       f  *  c         An open edge joins nothing, so a bowl still has an inner and an outer shell.
      ___/ \___        Both sides of a fin belong to the shell that it stands in.
       e     d

Face i has the sides 2 i and 2 i + 1. The first is its front, from which its normal points. Of faces
with equal corners the first, or *original*, stands for all.
"""

from taichi_svo.kernels.bits import reread, three_at
from taichi_svo.kernels.forest import unite
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import I32s, I64s, IVec3, LVec3, Vector, i32, ti, u64
from taichi_svo.runtime.target import atomic_block_size, block_size

# The low three bits of a face's *mark* are set for those of its edges that may be open. From
# `COPIES_SHIFT` up, an original counts its copies that face its way, minus the others.
IS_COPY, IS_COLLAPSED, COPIES_SHIFT = 8, 16, 8
# These are the entries of ``findings``. The first counts faces, and the others are flags.
COLLAPSED, IRREGULAR, TANGLED = range(3)
ROW_WIDTH = 3  # An edge's row has its hash, its angle and tag, and the hash of the third corner.
PLACE_BITS = 28

_MIX = (0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9)
_QUARTER_BITS = 18
_TURN = 4 << _QUARTER_BITS
# Each face is moved this far toward its front. The two layers of a double-sided polygon then lie
# back to back at all its edges, even if they are cut into triangles differently.
_BIAS = _TURN // 16


@record
class FaceBatch:
    """Faces, with nine numbers each. Where a mesh lies within the grid, both arrays are one."""

    names: I32s  # Two corners are the same vertex if these are equal.
    points: I32s  # These are the corners, on a lattice that holds the whole mesh.
    first: i32
    count: i32

    @func
    def corners(self, face: i32) -> tuple[IVec3, IVec3, IVec3]:
        a, b = three_at(self.points, 9 * face), three_at(self.points, 9 * face + 3)
        return a, b, three_at(self.points, 9 * face + 6)

    @func
    def hashes(self, face: i32) -> Vector:
        """Return a hash of each corner's name."""
        return ti.Vector(
            [_hash_of(three_at(self.names, 9 * face + 3 * n)) for n in ti.static(range(3))]
        )


@func
def scrambled(value: u64) -> u64:
    mixed = (value ^ (value >> 31)) * ti.u64(_MIX[0])
    mixed = (mixed ^ (mixed >> 29)) * ti.u64(_MIX[1])
    return mixed ^ (mixed >> 32)


@func
def _hash_of(point: IVec3) -> u64:
    x, y, z = ti.cast(point, ti.u64)
    return scrambled(x * ti.u64(_MIX[0]) + y * ti.u64(_MIX[1]) + z * ti.u64(_MIX[2]))


@func
def _angle(edge: IVec3, normal: LVec3) -> i32:
    """Return a number that grows as a face's normal turns about an edge, once round in `_TURN`."""
    size = ti.abs(edge)
    seen, along = normal.xy, edge.z
    if size.x >= size.max():
        seen, along = normal.yz, edge.x
    elif size.y >= size.max():
        seen, along = normal.zx, edge.y
    total = ti.max(ti.abs(seen).sum(), 1)
    up = ti.i64(ti.select(total >> 44 == 0, _QUARTER_BITS, 0))  # No product may overflow.
    share = ti.i32((ti.abs(seen.y) << up) // (total >> (_QUARTER_BITS - up)))
    share = ti.select((seen.y < 0) != (along < 0), -share, share)
    return ti.select(seen.x < 0, _TURN // 2 - share, share) & (_TURN - 1)


@kernel
def list_edges(faces: FaceBatch, rows: I64s, marks: I32s, findings: I32s) -> None:
    """Write a row for each edge. Its *tag* is twice its number, plus 1 if it runs *forward*.

    Forward is from the lower hash to the higher. The rows of a collapsed face match no others.
    """
    ti.loop_config(block_dim=atomic_block_size(block_size(1024)))
    for index in range(faces.count):
        face = faces.first + index
        a, b, c = faces.corners(index)
        start, end, other = faces.hashes(index)
        normal = ti.cast(b - a, ti.i64).cross(ti.cast(c - a, ti.i64))
        is_collapsed = (start == end) | (end == other) | (other == start)
        if is_collapsed:
            marks[face] = IS_COLLAPSED
            findings[COLLAPSED] += 1
        for edge in range(3):
            row, way = ROW_WIDTH * (3 * index + edge), ti.select(start < end, 1, -1)
            tag = 2 * ti.i64(3 * face + edge) + ti.i64(start < end)
            rows[row] = ti.i64(scrambled(ti.select(is_collapsed, ti.u64(tag), start + end)))
            rows[row + 1] = (tag << 20) | ti.i64(_angle(way * (b - a), way * normal))
            rows[row + 2] = ti.i64(other)
            a, b, c = b, c, a
            start, end, other = end, other, start


@record
class Edges:
    """Rows of `list_edges`, among which are all of each edge."""

    rows: I64s
    order: I64s  # It is sorted, and has the top of each row's hash above the row's place.
    count: i32
    originals: I32s  # This is scratch: a place and a count of copies, for each row.

    @func
    def word(self, place: i32, column: int) -> u64:
        return ti.u64(self.rows[ROW_WIDTH * place + column])

    @func
    def number(self, place: i32) -> i32:
        return ti.i32(self.word(place, 1) >> 21)

    @func
    def forward(self, place: i32) -> i32:
        return ti.i32(self.word(place, 1) >> 20) & 1

    @func
    def lower_side(self, place: i32) -> i32:
        """The front of a face that runs forward along the edge looks toward the higher angles."""
        return 2 * (self.number(place) // 3) + self.forward(place)

    @func
    def original(self, slot: i32) -> tuple[i32, i32]:
        """Return an original's place, and the net number of its copies that run forward."""
        return reread(self.originals, 2 * slot), reread(self.originals, 2 * slot + 1)

    @func
    def angle(self, slot: i32) -> i32:
        place, net = self.original(slot)
        return ti.i32(self.word(place, 1)) + _BIAS * ti.min(ti.max(net, -1), 1)


@func
def _find_originals(edges: Edges, first: i32, parents: I32s, marks: I32s) -> i32:
    """List the originals of the run of rows at ``first`` from that slot on. Return their end."""
    top, stop, at = edges.order[first] >> PLACE_BITS, first, first
    while at < edges.count and edges.order[ti.min(at, edges.count - 1)] >> PLACE_BITS == top:
        place, found = ti.i32(edges.order[at]) & ((1 << PLACE_BITS) - 1), stop
        for slot in range(first, stop):
            known = reread(edges.originals, 2 * slot)
            is_same_edge = edges.word(known, 0) == edges.word(place, 0)
            if is_same_edge & (edges.word(known, 2) == edges.word(place, 2)):
                found = slot
        way = 2 * edges.forward(place) - 1
        if found == stop:
            edges.originals[2 * stop], edges.originals[2 * stop + 1] = place, way
            stop += 1
        else:
            original, net = edges.original(found)
            edges.originals[2 * found + 1] = net + way
            ti.atomic_or(marks[edges.number(place) // 3], IS_COPY)
            unite(parents, edges.lower_side(place), edges.lower_side(original))
            unite(parents, edges.lower_side(place) ^ 1, edges.lower_side(original) ^ 1)
        at += 1
    return stop


@kernel
def join_sides(edges: Edges, parents: I32s, marks: I32s, findings: I32s) -> None:
    """Join the sides that face each other, and mark edges not shared by two agreeing faces."""
    ti.loop_config(block_dim=atomic_block_size(block_size(2048)))
    for first in range(edges.count):
        before = edges.order[ti.max(first - 1, 0)]
        if (first == 0) | ((edges.order[first] ^ before) >> PLACE_BITS != 0):
            stop = _find_originals(edges, first, parents, marks)
            for slot in range(first, stop):
                place, net = edges.original(slot)
                following, least, faces, total = -1, 2 * _TURN, 0, 0
                for other_slot in range(first, stop):
                    other, other_net = edges.original(other_slot)
                    if edges.word(other, 0) == edges.word(place, 0):
                        faces, total = faces + 1, total + other_net
                        turn = (edges.angle(other_slot) - edges.angle(slot)) & (_TURN - 1)
                        turn = ti.select((turn == 0) & (other_slot < slot), _TURN, turn)
                        if (other_slot != slot) & (turn < least):
                            following, least = other, turn
                if following >= 0:
                    unite(parents, edges.lower_side(place) ^ 1, edges.lower_side(following))
                face, copies = edges.number(place) // 3, net * (2 * edges.forward(place) - 1) - 1
                is_irregular = (faces != 2) | (total != 0)
                if is_irregular | (copies != 0) and not reread(marks, face) & IS_COLLAPSED:
                    flag = ti.i32(is_irregular) << (edges.number(place) - 3 * face)
                    ti.atomic_or(marks[face], flag | (copies << COPIES_SHIFT))
                    findings[IRREGULAR] = 1
                    if (faces > 2) | (net == 0):
                        findings[TANGLED] = 1
