"""Find the *canonical* form of each node: the least of its eight mirror images.

After Villanueva, Marton and Gobbetti, *SSVDAGs: Symmetry-aware Sparse Voxel DAGs*, 2016.

A symmetric node looks the same under several mirrors. A parent must always name the least of those,
or equal parents would differ. So each node has a *symmetry word* with three bits for each mirror,
which give that least one. For a node that is symmetric in x alone, they are 0 0 2 2 4 4 6 6.
"""

from taichi_svo.runtime.decorators import func, kernel, record, while_translating
from taichi_svo.runtime.language import I32s, U64s, i32, ti, u64
from taichi_svo.runtime.target import block_size


@while_translating
def _lower_voxels(bit: int) -> int:
    """Return the mask of the voxels of a brick whose Morton keys lack this bit."""
    return sum(1 << voxel for voxel in range(64) if not voxel & (1 << bit))


@func
def _mirrored(brick: u64, mirror: i32) -> u64:
    """Return a brick's mirror image, by inverting both bits of each mirrored coordinate."""
    image = brick
    for bit in ti.static(range(6)):
        if (mirror >> (bit % 3)) & 1:
            lower, distance = ti.u64(_lower_voxels(bit)), ti.u64(1 << bit)
            image = ((image & lower) << distance) | ((image >> distance) & lower)
    return image


@func
def _symmetry_word(unchanging: i32) -> i32:
    """Return a node's symmetry word. ``unchanging`` has a bit for each mirror that preserves it."""
    word = 0
    for mirror in range(8):
        least = mirror
        for other in range(1, 8 * ti.i32(unchanging > 1)):
            if (unchanging >> other) & 1:
                least = ti.min(least, mirror ^ other)
        word |= least << (3 * mirror)
    return word


@kernel
def canonical_bricks(bricks: U64s, count: i32, least: U64s, findings: I32s) -> None:
    """Find each brick's canonical form. ``findings`` gets the mirror used and the symmetry word."""
    ti.loop_config(block_dim=block_size(512))
    for i in range(count):
        best, chosen, unchanging = bricks[i], 0, 1
        for mirror in range(1, 8):
            image = _mirrored(bricks[i], mirror)
            unchanging |= ti.i32(image == bricks[i]) << mirror
            if image < best:
                best, chosen = image, mirror
        least[i], findings[2 * i], findings[2 * i + 1] = best, chosen, _symmetry_word(unchanging)


@func
def place_in(reference: i32) -> i32:
    """Return the index or the address in a reference, or -1 if there is no child."""
    return ti.i32(ti.u32(reference) >> 3) - 1


@record
class Children:
    """Rows of eight references, and a table with something about each child that they refer to."""

    rows: I32s
    table: I32s

    @func
    def look_up(self, slot: i32, width: i32, column: i32) -> i32:
        """Return a word of the child's row in the table, or 0 if there is no child."""
        child = place_in(self.rows[slot])
        return ti.select(child >= 0, self.table[width * ti.max(child, 0) + column], 0)


@func
def _child_in_image(children: I32s, node: i32, octant: i32, mirror: i32) -> i32:
    start = 2 * (8 * node + (octant ^ mirror))
    reference, symmetries = children[start], children[start + 1]
    return (reference & -8) | ((symmetries >> (3 * ((reference & 7) ^ mirror))) & 7)


@func
def _difference(children: I32s, node: i32, mirror: i32, other: i32) -> i32:
    """Return -1, 0 or 1 if the first image's row sorts before, with or after the other image's."""
    sign, octant = 0, 0
    while (sign == 0) & (octant < 8):
        ours = _child_in_image(children, node, octant, mirror)
        theirs = _child_in_image(children, node, octant, other)
        sign, octant = ti.i32(ours > theirs) - ti.i32(ours < theirs), octant + 1
    return sign


@kernel
def canonical_nodes(
    given: Children, count: i32, children: I32s, least: I32s, findings: I32s
) -> None:
    """Find canonical forms. The table has each child's new reference and its symmetry word.

    Those of each octant are first gathered in ``children``.
    """
    ti.loop_config(block_dim=block_size(4096))
    for word in range(16 * count):
        children[word] = given.look_up(word >> 1, 2, word & 1)
    ti.loop_config(block_dim=block_size(512))
    for i in range(count):
        chosen, unchanging = 0, 1
        for mirror in range(1, 8):
            unchanging |= ti.i32(_difference(children, i, mirror, 0) == 0) << mirror
            if _difference(children, i, mirror, chosen) < 0:
                chosen = mirror
        for octant in range(8):
            least[8 * i + octant] = _child_in_image(children, i, octant, chosen)
        findings[2 * i], findings[2 * i + 1] = chosen, _symmetry_word(unchanging)
