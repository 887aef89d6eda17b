"""Walk a triangle's bricks, at a cost that follows its area.

The axes are renamed (u, v, w) so that the triangle faces w most. The walk takes 4 x 4 columns
along w at a time, in which the plane meets at most ten layers. It finds those voxels as runs of
bits, cuts the runs into bricks, and applies only the edges that pass through these columns.
"""

from taichi_svo.kernels.bits import lowest_bit
from taichi_svo.kernels.decorators import untyped_func
from taichi_svo.kernels.morton import LOCAL_AXIS_BITS, spread
from taichi_svo.kernels.overlap import area_normal, edge_terms, edges_of, plane_terms
from taichi_svo.kernels.runtime import Value, lvec3, ti
from taichi_svo.kernels.stencils import (
    U,
    V,
    W,
    as_brick,
    half_plane,
    lanes_between,
    morton_order,
    stencil_at,
)
from taichi_svo.kernels.tiles import row_span

_NARROW = 2  # rows of up to this many bricks are cheaper to test whole than to trim


@ti.func
def walking_normal(normal: Value, dx: Value, dy: Value, dz: Value) -> lvec3:
    """The normal, or for a triangle without area that of some plane through it."""
    result = normal
    if (normal[0] | normal[1] | normal[2]) == 0:
        result = ti.cast(ti.Vector([1, 0, 0]), ti.i64)
        for edge in ti.static(range(2)):
            if (dx[edge] | dy[edge]) != 0:
                result[0], result[1] = dy[edge], -dx[edge]
    return result


@untyped_func
def _layer_and_rest(height: ti.i64, nw: ti.i64, per_layer: ti.f32) -> tuple[ti.i32, ti.i64]:
    """``divmod(height, nw)``, if that is a layer near the region."""
    layer = ti.floor(ti.min(ti.max(ti.f32(height) * per_layer, -2048.0), 2048.0), ti.i32)
    rest = height - nw * layer
    step = ti.i32(rest >= nw) - ti.i32(rest < 0)
    return layer + step, rest - nw * step


@untyped_func
def _slope(rise: ti.i64, nw: ti.i64) -> tuple[Value, Value]:
    """For 0 to 3 steps of ``rise / nw`` layers: the whole layers, and the rest that adds one."""
    layers, rests = ti.Vector.zero(ti.i32, 4), ti.Vector.zero(ti.i64, 4)
    for i in ti.static(range(1, 4)):
        rest = rests[i - 1] + rise
        step = ti.i32(rest >= nw) - ti.i32(rest < 0)
        layers[i], rests[i] = layers[i - 1] + step, rest - nw * step
    return layers, nw - rests


@untyped_func
def _surface(layer: ti.i32, rest: ti.i64, nw: ti.i64, across: Value, down: Value) -> Value:
    """Four rows of lanes, with one bit in each: the layer of a plane in that column."""
    bits, carries_u = ti.static(across)
    layers_v, carries_v = ti.static(down)
    rows = ti.Vector.zero(ti.u64, 4)
    for v in ti.static(range(4)):
        carry = ti.i32(rest >= carries_v[v])
        row_rest = rest - carries_v[v] + ti.select(carry, 0, nw)
        row = bits.sum()
        for u in ti.static(range(1, 4)):
            row += bits[u] & ti.u64(carries_u[u] - 1 - row_rest >> 63)
        rows[v] = row << ti.u64(layer + layers_v[v] + carry)
    return rows


@ti.func
def rasterize(
    corners: Value,
    shift: ti.i64,
    low: Value,
    high: Value,
    tile: Value,
    emit: Value,
    target: Value,
) -> None:
    """Call ``emit(target, brick, mask)`` for the voxels that a triangle sets from low to high.

    ``corners`` are three lattice points. They, low and high are relative to a region at most
    ``2**REGION_HEIGHT`` voxels wide, and bit i of ``mask`` has the key ``64 * brick + i`` there.
    ``tile`` is (column, row, width): the square of columns to walk.
    """
    a, b, c = ti.static(corners)
    origin = low & -4
    start = ti.cast(origin, ti.i64) << shift
    pu = ti.Vector([a[0], b[0], c[0]]) - start[0]
    pv = ti.Vector([a[1], b[1], c[1]]) - start[1]
    pw = ti.Vector([a[2], b[2], c[2]]) - start[2]
    du, dv, dw = edges_of(pu), edges_of(pv), edges_of(pw)
    normal = walking_normal(area_normal(du, dv, dw), du, dv, dw)
    axis_u, axis_v, axis_w = 0, 1, 2
    nu, nv, nw = normal[0], normal[1], normal[2]
    while ti.abs(nw) < ti.max(ti.abs(nu), ti.abs(nv)):
        pu, pv, pw, du, dv, dw = pv, pw, pu, dv, dw, du
        nu, nv, nw, axis_u, axis_v, axis_w = nv, nw, nu, axis_v, axis_w, axis_u

    uv_u, uv_v, uv_c = edge_terms(pu, pv, du, dv, nw, shift)
    vw_v, vw_w, vw_c = edge_terms(pv, pw, dv, dw, nu, shift)
    wu_w, wu_u, wu_c = edge_terms(pw, pu, dw, du, nv, shift)
    best = 3 * (ti.max(uv_u, 0) + ti.max(uv_v, 0))
    reach = 4 * (ti.abs(uv_u) + ti.abs(uv_v))
    if nw < 0:
        nu, nv, nw = -nu, -nv, -nw
    top, span = plane_terms(ti.Vector([nu, nv, nw]), ti.Vector([pu[0], pv[0], pw[0]]), shift)
    per_layer = 1.0 / ti.f32(nw)
    depth, depth_rest = _layer_and_rest(span + 1, nw, per_layer)
    layers_u, carries_u = _slope(-nu, nw)
    layers_v, carries_v = _slope(-nv, nw)
    fall_u, fall_v = ti.min(layers_u[3], 0), ti.min(layers_v[3], 0)
    bits = ti.u64(1) << ti.cast(ti.Vector([0, U, 2 * U, 3 * U]) + layers_u - fall_u, ti.u64)
    slopes = ti.static(((bits, carries_u), (layers_v, carries_v)))
    masks, distances = morton_order(axis_u)

    first, last, home = low - origin, high - origin, origin >> 2
    first_u, first_v, first_w = first[axis_u], first[axis_v], first[axis_w]
    last_u, last_v, last_w = last[axis_u], last[axis_v], last[axis_w]
    home_u, home_v, home_w = home[axis_u], home[axis_v], home[axis_w]
    across = tile[2] >> 2
    left, right = tile[0] * across, ti.min(last_u >> 2, tile[0] * across + across - 1)
    bits_u = LOCAL_AXIS_BITS << axis_u
    for row in range(tile[1] * across, ti.min((last_v >> 2) + 1, tile[1] * across + across)):
        v = 4 * row
        row_terms = uv_v * v + uv_c + best
        from_column, to_column = left, right
        if right - left >= _NARROW:
            from_column, to_column = row_span(4 * uv_u, row_terms, left, right)
        steps = ti.Vector([0, 1, 2, 3]) + v
        in_box = ti.cast(~((steps - first_v | last_v - steps) >> 31), ti.u64)
        key_u, key_v = spread(home_u + from_column) << axis_u, spread(home_v + row) << axis_v
        for column in range(from_column, to_column + 1):
            u = 4 * column
            inside = uv_u * u + row_terms
            upper, upper_rest = _layer_and_rest(top - nv * v - nu * u, nw, per_layer)
            borrow = ti.i32(upper_rest < depth_rest)
            lower = upper - depth - borrow
            lower_rest = upper_rest - depth_rest + nw * borrow
            # Bit 0 of each lane is this layer. A column's voxels lie above lower, up to upper.
            base = lower + 1 + fall_u + fall_v & -4
            from_bit, to_bit = ti.max(first_w - base, 0), ti.min(last_w - base, 15)
            if (inside[0] | inside[1] | inside[2] | to_bit - from_bit) >= 0:
                stops = _surface(upper + 1 + fall_u - base, upper_rest, nw, *slopes)
                starts = _surface(lower + 1 + fall_u - base, lower_rest, nw, *slopes)
                run = ti.u64((2 << to_bit) - (1 << from_bit))
                rows = stops - starts & in_box & run * lanes_between(first_u - u, last_u - u)
                lanes = rows[0] | rows[1] | rows[2] | rows[3]
                lanes |= lanes >> 2 * U
                layers = ti.u32(lanes | lanes >> U) & 0xFFFF
                # An edge that has all these columns wholly inside it rejects nothing of the plane.
                near = ti.cast(inside < reach, ti.u32)
                while layers != 0:
                    layer = lowest_bit(layers) & -4
                    layers &= ti.u32(-16 << layer)
                    stencil, w = stencil_at(rows, layer), base + layer
                    edges = near[0] | near[1] << 1 | near[2] << 2
                    while edges != 0:
                        e = lowest_bit(edges)
                        edges &= edges - 1
                        stencil &= half_plane(inside[e] - best[e], uv_u[e], uv_v[e], U, V)
                        term = vw_v[e] * v + vw_w[e] * w + vw_c[e]
                        stencil &= half_plane(term, vw_v[e], vw_w[e], V, W)
                        term = wu_w[e] * w + wu_u[e] * u + wu_c[e]
                        stencil &= half_plane(term, wu_u[e], wu_w[e], U, W)
                    if stencil != 0:
                        brick = key_u | key_v | spread(home_w + (w >> 2)) << axis_w
                        emit(target, brick, as_brick(stencil, masks, distances))
            key_u = (key_u - bits_u) & bits_u
