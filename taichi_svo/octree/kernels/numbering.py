r"""Number a chunk's nodes in post-order, which puts every record one prefix sum away.

In an .octree, a node *closes* when its subtree is complete, and then appends its children's records
side by side. So a record's place is the number of records appended by all nodes that close earlier,
and all levels can be written at once.

The *nodes* here are the bricks and their ancestors up to the chunk's root. Each brick is followed
by the ancestors that it closes. A brick appends the records of its voxels, then of its octants.

Example: a chunk two levels above its bricks, which have the keys 0, 2 and 9. They have 3, 1 and 2
voxels, each brick's in one octant.

              R              node      0    1    2    3    4    5    6
           /     \           which     b0   b2   A    b9   B    R    (above the root)
          A       B          appends   3+1  1+1  2    2+1  1    2    R's own record
         / \      |          starts    0    4    6    8    11   12   14
        b0  b2    b9         ``firsts`` is 0, 1, 3 and 6: each brick's node, and the end

The node above the root is given the size 0, so the total, 14, leaves out R's own record.

``links`` has three words for each node: its child mask, its first child and its next sibling.
``sizes`` has three *sections* of ``nodes + 1`` entries, end to end so that one scan sums them all.
A scan replaces each entry by the sum of those before it.

    | node records that each node appends | a brick's voxels, else 0 | data records it appends |

A *data record* holds a payload, in the second file. Each voxel has one; with ``inner_data``, each
octant, brick and ancestor has one too, of its children's mean. The last section is then 5, 3, 1,
4, 1 and 1 in the example. The middle section finds a brick's voxels in the chunk's channels.

Preconditions: the keys are distinct and ascending, and a chunk has under `MAX_RECORDS` records,
which `ChunkEncoder` asserts. Indices then fit 32 bits, even when multiplied by a record's words.
"""

from taichi_svo.runtime.decorators import func, record
from taichi_svo.runtime.language import I32s, I64s, U64s, i32

NO_NODE = -1
MAX_RECORDS = 2**28 - 1

LINK_WIDTH = 3
_MASK, _FIRST_CHILD, _NEXT_SIBLING = range(LINK_WIDTH)
SECTIONS = 3
NODE_RECORDS, VOXELS, DATA_RECORDS = range(SECTIONS)


@record
class Links:
    words: I32s

    @func
    def mask(self, node: i32) -> i32:
        return self.words[LINK_WIDTH * node + _MASK]

    @func
    def first_child(self, node: i32) -> i32:
        return self.words[LINK_WIDTH * node + _FIRST_CHILD]

    @func
    def next_sibling(self, node: i32) -> i32:
        return self.words[LINK_WIDTH * node + _NEXT_SIBLING]

    @func
    def set_children(self, node: i32, mask: i32, first_child: i32) -> None:
        self.words[LINK_WIDTH * node + _MASK] = mask
        self.words[LINK_WIDTH * node + _FIRST_CHILD] = first_child

    @func
    def set_next_sibling(self, node: i32, sibling: i32) -> None:
        self.words[LINK_WIDTH * node + _NEXT_SIBLING] = sibling


@record
class Sizes:
    words: I32s
    nodes: i32

    @func
    def set(self, node: i32, node_records: i32, voxels: i32, data_records: i32) -> None:
        self.words[self._start(NODE_RECORDS) + node] = node_records
        self.words[self._start(VOXELS) + node] = voxels
        self.words[self._start(DATA_RECORDS) + node] = data_records

    @func
    def before(self, section: i32, node: i32) -> i32:
        """Return the sum over the nodes that close before this one. It needs the scan done."""
        return self.words[self._start(section) + node] - self.words[self._start(section)]

    @func
    def first_slot(self, node: i32) -> i32:
        """Return `before` for the node records, whose section starts at zero."""
        return self.words[node]

    @func
    def _start(self, section: i32) -> i32:
        return section * (self.nodes + 1)


@record
class Numbering:
    """A chunk's bricks, with the arrays that are described above."""

    keys: I64s
    masks: U64s
    bricks: i32
    firsts: I32s
    links: Links
    sizes: Sizes
