"""Decode EXT_meshopt_compression, from the bitstream in the appendices of its specification.

The reference decoder has no wheels, so installing it would take a C++ compiler.
"""

from array import array
from collections import deque
from collections.abc import Iterator

import numpy as np

from taichi_svo.core.arrays import Array, ranks_in_runs, spans
from taichi_svo.formats.meshes.gltf.document import Entry

_GROUP = 16  # A group holds the differences of one byte of this many consecutive elements.
_ZEROS, _TWO_BITS, _FOUR_BITS, _BYTES = range(4)  # how a group is stored
_PACKED_SIZES = (0, 4, 8, 16)
_FIELDS = {  # for each byte, the fields packed in it
    _TWO_BITS: (np.arange(256)[:, None] >> np.array([6, 4, 2, 0])).astype(np.uint8) & 3,
    _FOUR_BITS: (np.arange(256)[:, None] >> np.array([4, 0])).astype(np.uint8) & 15,
}
_LOWEST_BITS = {_TWO_BITS: 0x5555_5555, _FOUR_BITS: 0x1111_1111_1111_1111}  # of each field
_WORD = 2**32 - 1


class _Damaged(Exception):
    pass


def decoded(packed: Entry, data: bytes) -> Array:
    """Return the decoded bytes of a buffer view, given the JSON object of its extension."""
    count, stride = packed.get("count", int), packed.get("byteStride", int)
    mode, named_filter = packed.get("mode", str), packed.get("filter", str, "NONE")
    try:
        if (mode, data[0]) == ("ATTRIBUTES", 0xA0) and stride in range(4, 257, 4):
            values = _filtered(_attributes(data, count, stride), named_filter)
        elif (mode, data[0]) == ("TRIANGLES", 0xE1) and stride in (2, 4) and count % 3 == 0:
            values = np.array(_triangles(data, count // 3)).astype(f"<u{stride}")
        elif (mode, data[0]) == ("INDICES", 0xD1) and stride in (2, 4):
            values = np.array(_indices(data, count)).astype(f"<u{stride}")
        else:
            raise packed.fault("has a mode, a stride or a version that is not known")
    except (_Damaged, IndexError, StopIteration):
        raise packed.fault("has damaged compressed data") from None
    return np.ascontiguousarray(values).view(np.uint8).reshape(-1)


def _attributes(data: bytes, count: int, stride: int) -> Array:
    """Decode (count, stride) bytes, each stored as its difference from the previous element's."""
    block_size, position = min((8192 // stride) & -_GROUP, 256), 1
    source, differences = np.frombuffer(data, np.uint8), [np.empty((0, stride), np.uint8)]
    for block in spans(count, block_size):
        elements = block.stop - block.start
        forms, starts, position = _find_groups(data, position, stride, -(-elements // _GROUP))
        groups = _unpacked_groups(source, np.array(forms), np.array(starts))
        differences.append(groups.reshape(stride, -1)[:, :elements].T)
    if len(data) - position != max(32, stride):
        raise _Damaged
    zigzag = np.concatenate(differences)
    steps = (zigzag >> 1) ^ ((zigzag & 1) * np.uint8(255))
    values: Array = np.cumsum(steps, axis=0, dtype=np.uint8) + source[-stride:]
    return values


def _find_groups(
    data: bytes, position: int, stride: int, groups: int
) -> tuple[list[int], list[int], int]:
    """Return a block's (group forms, group starts, end). An all-ones field adds a whole byte."""
    forms, starts, header_size = [], [], -(-groups // 4)
    for _ in range(stride):
        header = int.from_bytes(data[position : position + header_size], "little")
        position += header_size
        for group in range(groups):
            form = (header >> (2 * group)) & 3
            forms.append(form)
            starts.append(position)
            position += _PACKED_SIZES[form]
            if form in _FIELDS:
                bits = int.from_bytes(data[starts[-1] : position], "little")
                bits &= bits >> 1
                bits &= bits >> (2 if form == _FOUR_BITS else 0)
                position += (bits & _LOWEST_BITS[form]).bit_count()
    if position > len(data):
        raise _Damaged
    return forms, starts, position


def _unpacked_groups(source: Array, forms: Array, starts: Array) -> Array:
    groups = np.zeros((len(forms), _GROUP), np.uint8)
    for form in (_TWO_BITS, _FOUR_BITS, _BYTES):
        own_starts, size = starts[forms == form], _PACKED_SIZES[form]
        values = source[own_starts[:, None] + np.arange(size)]
        if form != _BYTES:
            values = _FIELDS[form][values].reshape(-1, _GROUP)
            is_escape = values == _FIELDS[form].max()
            escapes = is_escape.sum(axis=1)
            whole_bytes = np.repeat(own_starts + size, escapes) + ranks_in_runs(escapes)
            values[is_escape] = source[whole_bytes]
        groups[forms == form] = values
    return groups


def _filtered(rows: Array, name: str) -> Array:
    stride = rows.shape[1]
    rows = np.ascontiguousarray(rows)
    with np.errstate(all="ignore"):
        if name == "EXPONENTIAL":
            words = rows.view("<i4")
            floats: Array = np.ldexp(((words << 8) >> 8).astype(np.float32), words >> 24)
            return floats
        if name == "OCTAHEDRAL" and stride in (4, 8):
            return _from_octahedron(rows.view("i1" if stride == 4 else "<i2"))
        if name == "QUATERNION" and stride == 8:
            return _with_fourth_component(rows.view("<i2"))
    if name != "NONE":
        raise _Damaged
    return rows


def _from_octahedron(rows: Array) -> Array:
    flat = rows[:, :2] / rows[:, 2:3]
    height = 1 - np.abs(flat).sum(axis=1, keepdims=True)
    vectors = np.hstack([flat - np.copysign(np.minimum(height, 0), flat), height])
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    rows[:, :3] = np.rint(units * np.iinfo(rows.dtype).max)
    return rows


def _with_fourth_component(rows: Array) -> Array:
    """Restore each quaternion's largest component. The last number holds its index and a scale."""
    three = rows[:, :3] / (rows[:, 3:] | 3) / np.sqrt(2)
    largest = np.sqrt(np.maximum(1 - (three**2).sum(axis=1, keepdims=True), 0))
    places = ((rows[:, 3:] & 3) + np.arange(4)) % 4
    np.put_along_axis(rows, places, np.rint(np.hstack([largest, three]) * 32767), axis=1)
    return rows


def _varying_integer(stream: Iterator[int]) -> int:
    """Read an integer that is stored as seven bits a byte, lowest first."""
    value = 0
    for shift in range(0, 35, 7):
        byte = next(stream)
        value |= (byte & 127) << shift
        if byte < 128:
            break
    return value


def _signed(zigzag: int) -> int:
    return (zigzag >> 1) ^ -(zigzag & 1)


def _indices(data: bytes, count: int) -> "array[int]":
    """Decode indices that are each stored as a step from one of two running values."""
    stream, running, indices = iter(data[1:-4]), [0, 0], array("I")
    for _ in range(count):
        step, which = divmod(_varying_integer(stream), 2)
        running[which] = (running[which] + _signed(step)) & _WORD
        indices.append(running[which])
    return indices


def _triangles(data: bytes, count: int) -> "array[int]":
    """Decode a code byte per triangle. Most pick a recent edge, and a recent or a new vertex."""
    codes, stream, pairs = data[1 : 1 + count], iter(data[1 + count : -16]), data[-16:]
    if len(data) < 17 + count:
        raise _Damaged
    edges: deque[tuple[int, int]] = deque(maxlen=16)  # Both queues have the newest first.
    vertices: deque[int] = deque(maxlen=16)
    unseen = spelled = 0  # the next new vertex, and the last that was spelled out
    indices = array("I")

    def corner(code: int, newest: int) -> int:
        """Decode a vertex: 0 is new, 15 is spelled out, and recent ones count from ``newest``."""
        nonlocal unseen, spelled
        if code == 0:
            unseen += 1
            return unseen - 1
        if code == 15:
            spelled = (spelled + _signed(_varying_integer(stream))) & _WORD
            return spelled
        return vertices[code - newest]

    for code in codes:
        high, low = code >> 4, code & 15
        if high < 15:
            a, b = edges[high]
            if low in (13, 14):
                c = spelled = (spelled + 2 * low - 27) & _WORD  # one down, or one up
            else:
                c = corner(low, 0)
            if not 0 < low < 13:
                vertices.appendleft(c)
        else:
            pair = pairs[low] if low < 14 else next(stream)
            unseen *= low < 14 or pair != 0  # An explicit pair of zeros restarts the numbers.
            picks = (15 * (low == 15), pair >> 4, pair & 15)
            a, b, c = corners = [corner(pick, 1) for pick in picks]
            not_recent = (v for v, pick in zip(corners, picks, strict=True) if pick in (0, 15))
            vertices.extendleft(not_recent)
            edges.appendleft((b, a))
        edges.extendleft(((c, b), (a, c)))
        indices.extend((a, b, c))
    if next(stream, None) is not None:
        raise _Damaged
    return indices
