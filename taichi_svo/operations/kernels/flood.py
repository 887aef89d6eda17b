"""Cut empty space into pieces and link them, as `operations.flood` describes."""

from taichi_svo.core.morton import AXIS_BITS
from taichi_svo.kernels.bits import has_bit, joined
from taichi_svo.kernels.entries import LAYER_MASKS, last_at_most, step_down, step_up
from taichi_svo.kernels.forest import unite
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import Flag, Halves, I32s, I64s, U64s, Vector, i32, i64, ti, u64
from taichi_svo.runtime.target import atomic_block_size, block_size

LEVEL_SHIFT = 58  # A node's key has its level above its Morton key.
OUTSIDE = 0  # the label of what lies beyond the grid

_KEY_BITS = (1 << LEVEL_SHIFT) - 1


@record
class Pieces:
    """Each is a connected set of empty cells in one node. They are sorted by their nodes' keys."""

    keys: I64s
    masks: U64s
    gates: U64s  # For each piece and axis, these are its cells on the two sides that lead out.
    count: i32


@func
def _grown(mask: u64, passable: Vector) -> u64:
    """Take one step in all directions. ``passable`` has the cells that lead up along each axis."""
    grown = mask
    for axis in ti.static(range(3)):
        grown |= step_up(grown & passable[axis], axis)
        grown |= step_down(grown, axis) & passable[axis]
    return grown


@kernel
def find_pieces(
    keys: I64s,
    empty: U64s,
    count: i32,
    shut: U64s,
    with_shut: i32,
    starts: I32s,
    writing: Flag,
    pieces: Pieces,
) -> None:
    """Count each node's pieces into ``starts``; run again after a scan, ``writing``, to list them.

    The first ``with_shut`` nodes have six masks in ``shut``: for each axis, the cells that cannot
    be left downward, and those that cannot be left upward.
    """
    ti.loop_config(block_dim=block_size(1024))
    for node in range(count):
        rest, piece = empty[node], starts[node] * writing
        passable, exits = ti.Vector.zero(ti.u64, 3), ti.Vector.zero(ti.u64, 3)
        for axis in ti.static(range(3)):
            down, up = rest, rest
            if node < with_shut:
                down, up = rest & ~shut[6 * node + 2 * axis], rest & ~shut[6 * node + 2 * axis + 1]
            passable[axis] = up & step_down(down, axis)
            exits[axis] = (down & ti.u64(LAYER_MASKS[axis][0])) | (
                up & ti.u64(LAYER_MASKS[axis][3])
            )
        while rest != 0:
            mask, before = rest & ~(rest - ti.u64(1)), ti.u64(0)
            while (mask != before) & (mask != rest):
                mask, before = _grown(mask, passable), mask
            if writing:
                pieces.keys[piece], pieces.masks[piece] = keys[node], mask
                for axis in ti.static(range(3)):
                    pieces.gates[3 * piece + axis] = mask & exits[axis]
            rest, piece = rest ^ mask, piece + 1
        if not writing:
            starts[node] = piece


@record
class Linking:
    """Pieces that cover the empty space among the bricks from ``start`` up to ``stop``."""

    pieces: Pieces
    start: Halves
    stop: Halves
    top: i32  # the level of the root
    labels: I32s  # each piece's node in the forest
    parents: I32s
    in_skin: I32s  # It flags the pieces that may have neighbours among other bricks.

    @func
    def last_of(self, level: i32, key: i64) -> i32:
        """Return the last piece of a node, or -1 if it has none."""
        wanted = (ti.i64(level) << LEVEL_SHIFT) | key
        piece = last_at_most(self.pieces.keys, self.pieces.count, wanted)
        return ti.select(self.pieces.keys[ti.max(piece, 0)] == wanted, piece, -1)

    @func
    def before(self, piece: i32) -> i32:
        """Return the piece before this one in its node, or -1."""
        is_same_node = self.pieces.keys[ti.max(piece - 1, 0)] == self.pieces.keys[piece]
        return ti.select(is_same_node, piece - 1, -1)

    @func
    def covers(self, level: i32, key: i64) -> i32:
        shift = ti.i64(6 * level)
        return (key << shift >= joined(self.start)) & ((key + 1) << shift <= joined(self.stop))

    @func
    def label_around(self, level: i32, key: i64, last_in_parent: i32, own_key: i64) -> i32:
        """Return the label of the larger empty cell that a node would lie in, or -1."""
        above, cell, piece, label = level + 1, key, last_in_parent, -1
        if cell >> 6 != own_key >> 6:
            piece = self.last_of(above, cell >> 6)
        while (piece < 0) & (above < self.top):
            above, cell = above + 1, cell >> 6
            piece = self.last_of(above, cell >> 6)
        while piece >= 0:
            if has_bit(self.pieces.masks[piece], ti.i32(cell) & 63):
                label = self.labels[piece]
            piece = self.before(piece)
        return label


@func
def _link_side(linking: Linking, last: i32, last_in_parent: i32, axis: i32, is_upper: i32) -> None:
    """Link the pieces of one node to what lies across one of its sides."""
    pieces = linking.pieces
    level, key = ti.i32(pieces.keys[last] >> LEVEL_SHIFT), pieces.keys[last] & ti.i64(_KEY_BITS)
    along = (ti.i64(AXIS_BITS) << ti.i64(axis)) & (
        (ti.i64(1) << ti.i64(6 * (linking.top - level))) - 1
    )
    beside = (key & ~along) | (along & ti.select(is_upper, (key | ~along) + 1, (key & along) - 1))
    side = ti.Vector([ti.u64(LAYER_MASKS[n][0]) for n in ti.static(range(3))])[axis]
    across = ti.u64(9 << axis)
    is_beyond = key & along == along * is_upper
    label, facing = ti.select(is_beyond, OUTSIDE, -1), -1
    if not is_beyond:
        if is_upper:
            facing = linking.last_of(level, beside)
        if facing < 0:
            label = linking.label_around(level, beside, last_in_parent, key)
    piece = last
    while piece >= 0:
        gate = (pieces.gates[3 * piece + axis] >> (across * ti.u64(is_upper))) & side
        if gate != 0:
            if not (is_beyond | linking.covers(level, beside)):
                linking.in_skin[piece] = 1
            if label >= 0:
                unite(linking.parents, linking.labels[piece], label)
            other = facing
            while other >= 0:
                if pieces.gates[3 * other + axis] & gate != 0:
                    unite(linking.parents, linking.labels[piece], linking.labels[other])
                other = linking.before(other)
        piece = linking.before(piece)


@func
def _link_within(linking: Linking, last: i32) -> None:
    """Link the pieces of a node that batches share. Each has cut them off at its own ends."""
    piece, pieces = last, linking.pieces
    while piece >= 0:
        other, touched = linking.before(piece), ti.u64(0)
        for axis in ti.static(range(3)):
            touched |= step_up(pieces.masks[piece], axis) | step_down(pieces.masks[piece], axis)
        while other >= 0:
            if touched & pieces.masks[other] != 0:
                unite(linking.parents, linking.labels[piece], linking.labels[other])
            other = linking.before(other)
        piece = linking.before(piece)


@kernel
def link_pieces(linking: Linking) -> None:
    """Unite the labels of pieces that touch. Of two that do, the one of smaller cells finds out."""
    ti.loop_config(block_dim=atomic_block_size(block_size(2048)))
    for last in range(linking.pieces.count):
        node, is_final = linking.pieces.keys[last], last == linking.pieces.count - 1
        level, key = ti.i32(node >> LEVEL_SHIFT), node & ti.i64(_KEY_BITS)
        if not linking.covers(level, key):
            linking.in_skin[last] = 1
        if is_final | (linking.pieces.keys[last + 1 - ti.i32(is_final)] != node):
            last_in_parent = linking.last_of(level + 1, key >> 6)
            for side in range(6):
                _link_side(linking, last, last_in_parent, side >> 1, side & 1)
            if level > 0:
                _link_within(linking, last)
