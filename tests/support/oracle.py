"""The voxel rule, the octree order and DAG reduction in plain Python. Nothing here is shared with
the package."""

import struct
from itertools import product

STEPS = 2**24


def key_of(voxel):
    return sum(
        (int(voxel[axis]) >> bit & 1) << 3 * bit + axis for bit in range(21) for axis in range(3)
    )


def _cross(a, b):
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


class Triangle:
    """Three lattice points on a grid ``2**depth`` wide."""

    def __init__(self, corners, depth):
        corners = [tuple(map(int, corner)) for corner in corners]
        self.width, last = STEPS >> depth, 2**depth - 1
        self.low = [min(min(values) // self.width, last) for values in zip(*corners, strict=True)]
        self.high = [min(max(values) // self.width, last) for values in zip(*corners, strict=True)]
        edges = [[q - p for p, q in zip(corners[i - 1], corners[i], strict=True)] for i in range(3)]
        units = [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
        self.axes = []
        for axis in [_cross(edges[0], edges[1]), *(_cross(e, u) for e in edges for u in units)]:
            heights = [axis[0] * x + axis[1] * y + axis[2] * z for x, y, z in corners]
            down, up = sum(min(a, 0) for a in axis), sum(max(a, 0) for a in axis)
            self.axes.append((*axis, min(heights), max(heights), down, up))

    def meets(self, voxel, size=1):
        """Separating axes, against the closed box of ``size`` voxels from this one on."""
        if any(
            v > h or v + size <= lo for v, lo, h in zip(voxel, self.low, self.high, strict=True)
        ):
            return False
        x, y, z = (int(v) * self.width for v in voxel)
        side = size * self.width
        for a, b, c, lowest, highest, down, up in self.axes:
            corner = a * x + b * y + c * z
            if corner + down * side > highest or corner + up * side < lowest:
                return False
        return True

    def voxels(self, corner=(0, 0, 0), size=None):
        size = size or STEPS // self.width
        if self.meets(corner, size):
            if size == 1:
                yield corner
                return
            for step in product((0, size // 2), repeat=3):
                yield from self.voxels(tuple(map(sum, zip(corner, step, strict=True))), size // 2)


def owners(triangles, depth):
    """The lowest-numbered triangle that sets each voxel."""
    found = {}
    for number, corners in enumerate(triangles):
        for voxel in Triangle(corners, depth).voxels():
            found.setdefault(voxel, number)
    return found


def _nested(voxels, depth):
    """An octree as tuples of eight children; a voxel is True and nothing is None."""
    cells = dict.fromkeys((tuple(map(int, voxel)) for voxel in voxels), True)
    for _ in range(depth):
        parents = {}
        for (x, y, z), node in cells.items():
            octant = x % 2 + y % 2 * 2 + z % 2 * 4
            parents.setdefault((x // 2, y // 2, z // 2), [None] * 8)[octant] = node
        cells = {cell: tuple(children) for cell, children in parents.items()}
    return cells.get((0, 0, 0))


def octree_nodes(voxels, depth, payload=False, levels=False):
    """The bytes of the .octreenodes file."""
    records, data = [], [0]

    def record_of(node):
        base, offsets = 0, [-1] * 8
        if node is not True:
            octants = [octant for octant in range(8) if node[octant]]
            children = [record_of(node[octant]) for octant in octants]
            base = len(records)
            records.extend(children)
            offsets = [octants.index(o) if o in octants else -1 for o in range(8)]
        has_data = node is True or levels
        data[0] += has_data
        return struct.pack("<QQ8b", has_data * (data[0] if payload else 1), base, *offsets)

    root = _nested(voxels, depth)
    records.append(record_of(root) if root else struct.pack("<QQ8b", 0, 0, *[-1] * 8))
    return b"".join(records)


def dag_level_sizes(voxels, depth):
    level, sizes = {_nested(voxels, depth)}, []
    for _ in range(depth):
        sizes.append(len(level))
        level = {child for node in level for child in node if child}
    return sizes


def read_svdag(path):
    """(voxels, box, side), read as the format's description says."""
    data = path.read_bytes()
    *box, side, levels, node_count, first_leaf, count = struct.unpack_from("<7f4I", data)
    words = struct.unpack(f"<{count}I", data[44:])
    assert first_leaf == count
    voxels, nodes = set(), set()

    def walk(node, level, x, y, z):
        nodes.add(node)
        bits = [bit for bit in range(7, -1, -1) if words[node] >> bit & 1]
        for slot, bit in enumerate(bits, 1):
            child = 2 * x + bit // 4, 2 * y + bit // 2 % 2, 2 * z + bit % 2
            if level == levels - 1:
                voxels.add(child)
            else:
                walk(words[node + slot], level + 1, *child)

    walk(0, 0, 0, 0, 0)
    assert len(nodes) == node_count
    return voxels, box, side


def read_ssvdag(path):
    """(voxels, number of leaves), read as the format's description says."""
    data = path.read_bytes()
    levels, _, count = struct.unpack_from("<3I", data, 28)
    inner = struct.unpack_from(f"<{count}H", data, 40)
    (leaf_bytes,) = struct.unpack_from("<I", data, 40 + 2 * count)
    leaves = struct.unpack_from(f"<{leaf_bytes // 8}Q", data, 44 + 2 * count)
    level_count, *starts = (
        n for (n,) in struct.iter_unpack("<I", data[44 + 2 * count + leaf_bytes :])
    )
    assert level_count == len(starts) == levels - 2

    def unmirrored(level, address):
        """The voxels of a node, from its own corner."""
        if level == levels - 2:
            return [
                v
                for v in product(range(4), repeat=3)
                if leaves[address] >> 16 * v[0] + 4 * v[1] + v[2] & 1
            ]
        place, half, found = starts[level] + address, 2 ** (levels - level - 1), []
        codes = inner[place]
        for child in range(7, -1, -1):
            if code := codes >> 2 * child & 3:
                first, place = inner[place + 1], place + min(code, 2)
                target = first & 8191
                target = target if code == 1 else (code - 2) << 29 | target << 16 | inner[place]
                flips = [first >> bit & 1 for bit in (13, 14, 15)]
                corner = [child >> bit & 1 for bit in (2, 1, 0)]
                found += [
                    tuple(
                        c * half + (half - 1 - v if f else v)
                        for v, f, c in zip(voxel, flips, corner, strict=True)
                    )
                    for voxel in unmirrored(level + 1, target)
                ]
        return found

    return set(unmirrored(0, 0)), len(leaves)


def mirror_classes(voxels, depth):
    """How many subtrees of the bricks' level and above differ, when mirror images count as one."""

    def image(node, mirror):
        return (
            tuple(image(node[o ^ mirror], mirror) for o in range(8))
            if isinstance(node, tuple)
            else node
        )

    level, count = {_nested(voxels, depth)}, 0
    for _ in range(depth - 1):
        count += len({frozenset(image(node, mirror) for mirror in range(8)) for node in level})
        level = {child for node in level for child in node if child}
    return count
