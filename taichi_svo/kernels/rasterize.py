"""Walk a triangle's voxels, at a cost that follows its area.

The axes are renamed (u, v, w) so that the triangle faces w most. Each column along w then holds
one to three voxels of its plane, and the topmost moves by at most one from column to column.
"""

from taichi_svo.kernels.decorators import untyped_func
from taichi_svo.kernels.morton import LOCAL_AXIS_BITS, spread
from taichi_svo.kernels.overlap import area_normal, edge_terms, edges_of, plane_terms
from taichi_svo.kernels.runtime import Value, lvec3, ti

REGION_HEIGHT = 9
_NARROW = 8  # rows up to this long are cheaper to test whole than to trim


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
def row_span(slopes: Value, terms: Value, first: ti.i32, last: ti.i32) -> tuple[ti.i32, ti.i32]:
    """Trim a row to about where no ``slopes * u + terms`` is negative; never too much."""
    crossing = ti.cast(-terms, ti.f32) / ti.cast(slopes + (slopes == 0), ti.f32)
    column = ti.cast(ti.min(ti.max(crossing, -2.0), 1024.0) + 0.01, ti.i32)
    starts = ti.select(slopes > 0, column, first)
    ends = ti.select(slopes < 0, column, last)
    return (
        ti.max(first, starts[0], starts[1], starts[2]),
        ti.min(last, ends[0], ends[1], ends[2]),
    )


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
    """Call ``emit(target, word, bits)`` for the voxels that a triangle sets from low to high.

    ``corners`` are three lattice points. They, low and high are relative to a region at most
    ``2**REGION_HEIGHT`` voxels wide, and bit i of ``bits`` has the key ``32 * word + i`` there.
    ``tile`` is (column, row, width): the square of columns to walk.
    """
    a, b, c = ti.static(corners)
    start = ti.cast(low, ti.i64) << shift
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
    pixel_reach = ti.abs(uv_u) + ti.abs(uv_v)
    if nw < 0:
        nu, nv, nw = -nu, -nv, -nw
    top, span = plane_terms(ti.Vector([nu, nv, nw]), ti.Vector([pu[0], pv[0], pw[0]]), shift)
    per_layer = 1.0 / ti.f32(nw)

    size = high - low
    low_u, low_v, low_w, last_w = low[axis_u], low[axis_v], low[axis_w], size[axis_w]
    first_u, first_v = tile[0] * tile[2], tile[1] * tile[2]
    last_u = ti.min(size[axis_u], first_u + tile[2] - 1)
    bits_u, bits_w = LOCAL_AXIS_BITS << axis_u, LOCAL_AXIS_BITS << axis_w
    word, bits = 0, ti.u32(0)
    for v in range(first_v, ti.min(size[axis_v] + 1, first_v + tile[2])):
        inside = uv_v * v + uv_c
        from_u, to_u = first_u, last_u
        if last_u - first_u > _NARROW:
            from_u, to_u = row_span(uv_u, inside, first_u, last_u)
        inside += uv_u * from_u
        rest = top - nv * v - nu * from_u
        top_w = ti.floor(ti.min(ti.max(ti.f32(rest) * per_layer, -2048.0), 2048.0), ti.i32)
        rest -= nw * top_w
        key_u, key_v = spread(low_u + from_u) << axis_u, spread(low_v + v) << axis_v
        for u in range(from_u, to_u + 1):
            # Bring the rest back to [0, nw), which makes top_w the plane's topmost voxel.
            step = ti.i32(rest >= nw) - ti.i32(rest < 0)
            top_w += step
            rest -= nw * step
            if (inside[0] | inside[1] | inside[2]) >= 0:
                room = span - rest - nw
                deeper = ti.i32(room >= 0) + ti.i32(room >= nw) + ti.i32(room >= 2 * nw)
                from_w = ti.max(top_w - deeper, 0)
                key_w = spread(low_w + from_w) << axis_w
                margin = inside - pixel_reach
                for w in range(from_w, ti.min(top_w, last_w) + 1):
                    # A column that lies wholly inside the triangle needs the plane test alone.
                    signs = margin[0] | margin[1] | margin[2]
                    if signs < 0:
                        sides = (vw_v * v + vw_w * w + vw_c) | (wu_w * w + wu_u * u + wu_c)
                        signs = sides[0] | sides[1] | sides[2]
                    if signs >= 0:
                        key = key_u | key_v | key_w
                        if key >> 5 != word:
                            emit(target, word, bits)
                            word, bits = key >> 5, ti.u32(0)
                        bits |= ti.u32(1) << ti.u32(key & 31)
                    key_w = (key_w - bits_w) & bits_w
            inside += uv_u
            rest -= nu
            key_u = (key_u - bits_u) & bits_u
    emit(target, word, bits)


@ti.func
def note_if_large(large: Value, triangle: Value, extent: Value, tile_height: Value) -> None:
    """List a triangle that needs more than one tile. ``large[0]`` counts them."""
    if ti.max(extent[0], extent[1], extent[2]) >> tile_height > 0:
        if (extent[0] | extent[1] | extent[2]) >= 0:
            large[1 + ti.atomic_add(large[0], 1)] = triangle


@ti.func
def work_count(large: Value, count: Value, tile_height: Value) -> ti.i32:
    return count + (large[0] << 2 * (REGION_HEIGHT - tile_height))


@untyped_func
def work_item(
    item: Value, large: Value, count: Value, tile_height: Value
) -> tuple[ti.i32, ti.types.vector(3, ti.i32)]:
    """(triangle, tile). Every triangle's first tile comes first, then the large ones' others."""
    triangle, tile = item, ti.Vector([0, 0, 1 << tile_height])
    if item >= count:
        across = REGION_HEIGHT - tile_height
        row = (item - count) >> across
        triangle = large[1 + (row >> across)]
        tile[0], tile[1] = (item - count) & ((1 << across) - 1), row & ((1 << across) - 1)
        if (tile[0] | tile[1]) == 0:
            tile[2] = 0
    return triangle, tile
