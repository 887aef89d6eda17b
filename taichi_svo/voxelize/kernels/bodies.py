"""Measure the faces of a mesh that has faults or several bodies, and weigh them."""

from taichi_svo.kernels.bits import none_negative, three_at
from taichi_svo.kernels.overlap import area_normal, edges_of
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F32s, I32s, U64s, i32, ti
from taichi_svo.runtime.target import atomic_block_size, block_size
from taichi_svo.voxelize.kernels.shells import (
    COPIES_SHIFT,
    IS_COLLAPSED,
    IS_COPY,
    FaceBatch,
    scrambled,
)

# These are twice the area, six times the volume as seen from the origin, twice the area vector, and
# the first of them times the centre.
TERMS = 8
AS_GIVEN, ONCE_EACH = -1, -2  # A body has one of these rules, or else the number of its shell.
PROBE_SHIFT, PROBE_ROWS = 17, 129  # Probes are sorted into squares of 2**17 steps in x and y.

_GROUP = 256  # A run ends with its group. The sums then do not depend on the number of threads.


@kernel
def measure_runs(
    faces: FaceBatch, shells: I32s, marks: I32s, terms: F32s, outlines: U64s, is_first: I32s
) -> None:
    """Sum each run of originals that have the same shells and copies, at its first face.

    ``outlines`` add up to zero over faces that leave no edge open.
    """
    ti.loop_config(block_dim=block_size(4))
    for group in range((faces.count + _GROUP - 1) // _GROUP):
        first, kind = 0, ti.Vector([-1, -1, 0])
        sums, outline = ti.Vector.zero(ti.f32, TERMS), ti.u64(0)
        for index in range(group * _GROUP, ti.min((group + 1) * _GROUP, faces.count)):
            face = faces.first + index
            own = ti.Vector([shells[2 * face], shells[2 * face + 1], marks[face] >> COPIES_SHIFT])
            counts = marks[face] & (IS_COPY | IS_COLLAPSED) == 0
            begins = counts & (own != kind).any()
            is_first[index] = ti.i32(begins)
            if begins:
                first, kind, sums, outline = index, own, 0 * sums, ti.u64(0)
            if counts:
                a, b, c = faces.corners(index)
                vector = ti.cast(ti.cast(b - a, ti.i64).cross(ti.cast(c - a, ti.i64)), ti.f32)
                area, centre = vector.norm(), ti.cast(a + b + c, ti.f32) / 3
                sums[0:2] += ti.Vector([area, vector.dot(centre)])
                sums[2:5] += vector
                sums[5:8] += area * centre
                start, end, other = faces.hashes(index)
                for _ in range(3):
                    outline += scrambled(start + 3 * end) - scrambled(end + 3 * start)
                    start, end, other = end, other, start
                outlines[first] = outline
                for term in ti.static(range(TERMS)):
                    terms[TERMS * first + term] = sums[term]


@record
class Rules:
    """How often the faces of each body count."""

    shells: I32s  # two for each face
    marks: I32s
    body_of: I32s  # for each shell
    rules: I32s  # This and the next have an entry for each body.
    factors: I32s

    @func
    def body(self, face: i32) -> i32:
        return self.body_of[self.shells[2 * face]]

    @func
    def weight(self, face: i32) -> i32:
        rule, mark = self.rules[self.body(face)], self.marks[face]
        weight = ti.i32(self.shells[2 * face] == rule) - ti.i32(self.shells[2 * face + 1] == rule)
        if rule == ONCE_EACH:
            weight = ti.min(ti.max((mark >> COPIES_SHIFT) + 1, -1), 1)
        weight = ti.select(rule == AS_GIVEN, 1, ti.select(mark & IS_COPY, 0, weight))
        return ti.select(mark & IS_COLLAPSED, 1, weight * self.factors[self.body(face)])


@kernel
def weigh_faces(rules: Rules, first: i32, count: i32, weights: I32s, bodies: I32s) -> None:
    ti.loop_config(block_dim=block_size(4096))
    for index in range(count):
        weights[index], bodies[index] = rules.weight(first + index), rules.body(first + index)


@kernel
def wind_probes(
    faces: FaceBatch, rules: Rules, signs: I32s, probes: I32s, starts: I32s, windings: I32s
) -> None:
    """Count the crossings of each probe's column with the other bodies.

    A probe is a point and its body. Its four ``windings`` are from below and from above, first for
    the bodies whose sign is positive, and then for the others.
    """
    ti.loop_config(block_dim=atomic_block_size(block_size(256)))
    for index in range(faces.count):
        a, b, c = faces.corners(index)
        body, weight = rules.body(faces.first + index), rules.weight(faces.first + index)
        low, high = ti.min(a, b, c) >> PROBE_SHIFT, ti.max(a, b, c) >> PROBE_SHIFT
        for row in range(low.y, high.y + 1):
            square = row * PROBE_ROWS
            for probe in range(starts[square + low.x], starts[square + high.x + 1]):
                at = three_at(probes, 4 * probe)
                x = ti.cast(ti.Vector([a.x, b.x, c.x]) - at.x, ti.i64)
                y = ti.cast(ti.Vector([a.y, b.y, c.y]) - at.y, ti.i64)
                dx, dy = edges_of(x), edges_of(y)
                normal = area_normal(dx, dy, edges_of(ti.Vector([a.z, b.z, c.z])))
                sign = (normal.z >> 63) | 1
                # Of two triangles that share an edge, exactly one has a probe on it.
                excluded = ti.cast(sign * ti.select(dy != 0, -dy, dx) < 0, ti.i64)
                is_over = none_negative(sign * (dy * x - dx * y) - excluded) & (normal.z != 0)
                if is_over & (probes[4 * probe + 3] != body):
                    is_above = ti.cast(sign * normal, ti.f32).dot(ti.cast(a - at, ti.f32)) > 0
                    entry = 4 * probe + 2 * ti.i32(signs[body] < 0) + ti.i32(is_above)
                    windings[entry] += weight * ti.i32(ti.select(is_above, sign, -sign))
