"""Decode KHR_meshopt_compression and its forerunner, as the specification's appendices say.

The reference decoder has no wheels, so installing it would take a C++ compiler.
"""

from array import array
from collections import deque
from collections.abc import Iterator

import numpy as np

from taichi_svo.core.arrays import Array, ranks_in_runs, spans
from taichi_svo.formats.meshes.gltf.document import Entry

_GROUP = 16  # A group holds the differences of one byte of this many consecutive elements.
_FIELDS = {  # by the bits of a group's differences: for each byte, the fields packed in it
    bits: (np.arange(256)[:, None] >> np.array(shifts)).astype(np.uint8) & (2**bits - 1)
    for bits, shifts in {1: range(8), 2: (6, 4, 2, 0), 4: (4, 0)}.items()
}
_LOWEST_BITS = {1: 0xFFFF, 2: 0x5555_5555, 4: 0x1111_1111_1111_1111}  # of each field
# A group's header picks its bits from a list. In version 1, each byte of a block has a control.
_BITS_IN_VERSION_0, _BITS_BY_CONTROL = (0, 2, 4, 8), ((0, 1, 2, 4), (1, 2, 4, 8))
_ALL_ZERO, _LITERAL = 2, 3  # the other two controls
_WORD = 2**32 - 1


class _Damaged(Exception):
    pass


def decoded(packed: Entry, data: bytes) -> Array:
    """Return the decoded bytes of a buffer view, given the JSON object of its extension."""
    count, stride = packed.get("count", int), packed.get("byteStride", int)
    mode, named_filter = packed.get("mode", str), packed.get("filter", str, "NONE")
    try:
        if mode == "ATTRIBUTES" and data[0] in (0xA0, 0xA1) and stride in range(4, 257, 4):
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
        forms, starts, position = _find_groups(data, position, stride, elements)
        groups = _unpacked_groups(source, np.array(forms), np.array(starts))
        differences.append(groups.reshape(stride, -1)[:, :elements].T)
    has_modes = data[0] == 0xA1
    tail = stride + stride // 4 * has_modes
    if len(data) - position != max(24 if has_modes else 32, tail):
        raise _Damaged
    rows, first = np.concatenate(differences), source[-tail:][:stride].reshape(-1, 4)
    for channel, mode in enumerate(data[-(stride // 4) :] if has_modes else bytes(stride // 4)):
        own = slice(4 * channel, 4 * channel + 4)
        rows[:, own] = _summed(rows[:, own].copy(), first[channel].copy(), mode).view(np.uint8)
    return rows


def _summed(differences: Array, first: Array, mode: int) -> Array:
    """Undo the differences of four bytes: of each byte, of each pair, or rotated exclusive ors."""
    if mode & 15 == 2:
        words, turn = differences.view("<u4"), mode >> 4
        steps = (words >> turn) | (words << (-turn & 31))
        return np.asarray(np.bitwise_xor.accumulate(steps, axis=0) ^ first.view("<u4"))
    if mode > 1:
        raise _Damaged
    zigzag = differences.view(kind := np.dtype(f"<u{1 + mode}"))
    return np.asarray(np.cumsum((zigzag >> 1) ^ -(zigzag & 1), 0, kind) + first.view(kind))


def _find_groups(
    data: bytes, position: int, stride: int, elements: int
) -> tuple[list[int], list[int], int]:
    """Return a block's (group bits, group starts, end). An all-ones field adds a whole byte."""
    forms, starts, groups = list[int](), list[int](), -(-elements // _GROUP)
    controls = data[position : position + stride // 4 * (data[0] == 0xA1)]
    position += len(controls)
    for byte in range(stride):
        control = controls[byte >> 2] >> (2 * (byte & 3)) & 3 if controls else 0
        if control in (_ALL_ZERO, _LITERAL):
            forms += [8 * (control == _LITERAL)] * groups
            starts += range(position, position + elements, _GROUP)
            position += elements * (control == _LITERAL)
            continue
        header = int.from_bytes(data[position : (position := position + -(-groups // 4))], "little")
        for group in range(groups):
            form = (_BITS_BY_CONTROL[control] if controls else _BITS_IN_VERSION_0)[
                (header >> (2 * group)) & 3
            ]
            forms.append(form)
            starts.append(position)
            position += 2 * form
            if form in _FIELDS:
                bits = int.from_bytes(data[starts[-1] : position], "little")
                bits &= bits >> (form > 1)
                bits &= bits >> (2 if form == 4 else 0)
                position += (bits & _LOWEST_BITS[form]).bit_count()
    if position > len(data):
        raise _Damaged
    return forms, starts, position


def _unpacked_groups(source: Array, forms: Array, starts: Array) -> Array:
    groups = np.zeros((len(forms), _GROUP), np.uint8)
    for form in (*_FIELDS, 8):
        own_starts = starts[forms == form]
        values = source[own_starts[:, None] + np.arange(2 * form)]
        if form in _FIELDS:
            values = _FIELDS[form][values].reshape(-1, _GROUP)
            is_escape = values == _FIELDS[form].max()
            escapes = is_escape.sum(axis=1)
            whole_bytes = np.repeat(own_starts + 2 * form, escapes) + ranks_in_runs(escapes)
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
        if name == "COLOR" and stride in (4, 8):
            return _from_luma_and_chroma(rows.view("u1" if stride == 4 else "<u2"))
    if name != "NONE":
        raise _Damaged
    return rows


def _from_luma_and_chroma(rows: Array) -> Array:
    """Decode Y, Co, Cg and alpha. The highest set bit of that says how many bits each has."""
    luma, alpha = rows[:, ::3].T.astype(np.int32)
    orange, green = rows.view(rows.dtype.str.replace("u", "i"))[:, 1:3].T.astype(np.int32)
    most = (1 << np.frexp(alpha)[1]) - 1
    colors = (
        luma + orange - green,
        luma + green,
        luma - orange - green,
        (alpha << 1) & most | alpha & 1,
    )
    rows[:] = np.rint(np.column_stack(colors) / most[:, None] * np.iinfo(rows.dtype).max)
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
