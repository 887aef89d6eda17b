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
from taichi_svo.runtime.language import I32s, I64s, IVec3, Vec3, Vector, i32, ti, u64
from taichi_svo.runtime.target import atomic_block_size, block_size

# The low three bits of a face's *mark* are set for those of its edges that may be open. From
# `COPIES_SHIFT` up, an original counts its copies that face its way, minus the others.
IS_COPY, IS_COLLAPSED, COPIES_SHIFT = 8, 16, 8
# These are the entries of ``findings``. The first counts faces, and the others are flags.
COLLAPSED, IRREGULAR, TANGLED = range(3)
ROW_WIDTH = 3  # An edge's row has its hash, its angle and tag, and the hash of the third corner.
PLACE_BITS = 28

_MIX = (0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9)
_TURN = 1 << 20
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
def _angle(edge: IVec3, normal: Vec3) -> i32:
    """Return a number that grows as a face's normal turns about an edge, once round in `_TURN`."""
    size = ti.abs(edge)
    seen, along = normal.xy, edge.z
    if size.x >= size.max():
        seen, along = normal.yz, edge.x
    elif size.y >= size.max():
        seen, along = normal.zx, edge.y
    share = ti.i32(seen.y * ti.select(along < 0, -_TURN, _TURN) / ti.max(4 * ti.abs(seen).sum(), 1))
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
        normal = ti.cast(ti.cast(b - a, ti.i64).cross(ti.cast(c - a, ti.i64)), ti.f32)
        is_collapsed = (start == end) | (end == other) | (other == start)
        if is_collapsed:
            marks[face] = IS_COLLAPSED
            findings[COLLAPSED] += 1
        for edge in range(3):
            row, way = ROW_WIDTH * (3 * index + edge), ti.select(start < end, 1, -1)
            tag = 2 * ti.i64(3 * face + edge) + ti.i64(start < end)
            # The hash begins with a coarse place, so that sorting keeps neighbours in the cache.
            x, y, z = ((a + b) >> 21) & 15
            hashed = scrambled(ti.select(is_collapsed, ti.u64(tag), start + end)) >> 12
            rows[row] = ti.i64(hashed) ^ (ti.i64((x << 8) | (y << 4) | z) << 52)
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
    def place(self, at: i32) -> i32:
        return ti.i32(self.order[at]) & ((1 << PLACE_BITS) - 1)

    @func
    def is_in_run(self, at: i32, first: i32) -> i32:
        """Return whether two entries of the order have hashes with the same top."""
        within = ti.min(ti.max(at, 0), self.count - 1)
        return (at == within) & ((self.order[within] ^ self.order[first]) >> PLACE_BITS == 0)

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


@record
class Links:
    parents: I32s  # the forest of sides
    neighbours: I32s  # for one of each plain edge's two numbers, 1 plus the other face
    marks: I32s
    findings: I32s


@func
def _find_originals(edges: Edges, first: i32, parents: I32s, marks: I32s) -> i32:
    """List the originals of the run of rows at ``first`` from that slot on. Return their end."""
    stop, at = first, first
    while edges.is_in_run(at, first):
        place, found = edges.place(at), stop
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


@func
def _pair_crowd(edges: Edges, first: i32, links: Links) -> None:
    """Pair the sides around edges of any kind, and mark those not shared by two agreeing faces."""
    stop = _find_originals(edges, first, links.parents, links.marks)
    for slot in range(first, stop):
        place, net = edges.original(slot)
        following, least, faces, total = place, 2 * _TURN, 0, 0
        for other_slot in range(first, stop):
            other, other_net = edges.original(other_slot)
            if edges.word(other, 0) == edges.word(place, 0):
                faces, total = faces + 1, total + other_net
                turn = (edges.angle(other_slot) - edges.angle(slot)) & (_TURN - 1)
                turn = ti.select((turn == 0) & (other_slot < slot), _TURN, turn)
                if (other_slot != slot) & (turn < least):
                    following, least = other, turn
        if following != place:
            unite(links.parents, edges.lower_side(place) ^ 1, edges.lower_side(following))
        face, copies = edges.number(place) // 3, net * (2 * edges.forward(place) - 1) - 1
        is_irregular = (faces != 2) | (total != 0)
        if is_irregular | (copies != 0) and not reread(links.marks, face) & IS_COLLAPSED:
            flag = ti.i32(is_irregular) << (edges.number(place) - 3 * face)
            ti.atomic_or(links.marks[face], flag | (copies << COPIES_SHIFT))
            links.findings[IRREGULAR] = 1
            if (faces > 2) | (net == 0):
                links.findings[TANGLED] = 1


@kernel
def pair_sides(edges: Edges, links: Links) -> None:
    """Note the neighbour across each plain edge, and join the sides around all others."""
    ti.loop_config(block_dim=atomic_block_size(block_size(2048)))
    for first in range(edges.count):
        if not edges.is_in_run(first - 1, first):
            one, other = edges.place(first), edges.place(ti.min(first + 1, edges.count - 1))
            is_plain = edges.is_in_run(first + 1, first) & ~edges.is_in_run(first + 2, first)
            is_plain &= edges.word(one, 0) == edges.word(other, 0)
            is_plain &= edges.word(one, 2) != edges.word(other, 2)
            if is_plain & (edges.forward(one) != edges.forward(other)):
                links.neighbours[edges.number(other)] = 1 + edges.number(one) // 3
            else:
                _pair_crowd(edges, first, links)


@kernel
def join_neighbours(links: Links, count: i32) -> None:
    """Join across plain edges. That is far faster in the mesh's order than in that of hashes."""
    ti.loop_config(block_dim=atomic_block_size(block_size(4096)))
    for face in range(count):
        for edge in range(3 * face, 3 * face + 3):
            for side in range(2 * ti.i32(links.neighbours[edge] > 0)):
                unite(links.parents, 2 * face + side, 2 * (links.neighbours[edge] - 1) + side)
