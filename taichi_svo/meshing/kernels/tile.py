"""A *tile*: the distances of one branch and of `HALO` voxels around it, measured in voxels.

A part that is thinner than a voxel may hold no centre. So an outside centre near a triangle counts
as inside, and as *thin*, if no ball within the solid comes near that triangle, or if a centre like
that is within two steps. Those steps join a thin part to the solid that it stands on.
"""

from taichi_svo.core.leaves import BRANCH_HEIGHT
from taichi_svo.kernels.bits import has_bit, in_brick, lowest_wide_bit, three_at
from taichi_svo.kernels.entries import Entries, from_above, from_below
from taichi_svo.kernels.morton import morton_decode
from taichi_svo.runtime.decorators import func, kernel, record
from taichi_svo.runtime.language import F32s, Flag, I32s, IVec3, U64s, Vec3, f32, i32, ti, u64
from taichi_svo.runtime.target import block_size, run_length

HALO = 8
WIDTH = (1 << BRANCH_HEIGHT) + 2 * HALO
BRICKS = WIDTH // 4  # a side
FAR = 1e4  # It stands for any distance beyond the band.
EMPTY, SOLID, LISTED = range(3)  # the kinds of a brick. Only a listed one has values.
NEAR = 0.87  # A centre's voxel may touch a triangle that is so near.
THICK, SLACK = 0.5, 1.2  # a ball's least radius, and how near it must come

_INFINITY = 0x7F800000


@func
def bit_of(voxel: IVec3) -> i32:
    bits = (voxel & 1) | ((voxel & 2) << 2)
    return bits.x | (bits.y << 1) | (bits.z << 2)


@func
def brick_at(index: i32) -> IVec3:
    return ti.Vector([index // (BRICKS * BRICKS), index // BRICKS % BRICKS, index % BRICKS])


@func
def brick_step(axis: int) -> i32:
    return BRICKS ** (2 - axis)


@func
def brick_of(voxel: IVec3) -> i32:
    return ((voxel.x >> 2) * BRICKS + (voxel.y >> 2)) * BRICKS + (voxel.z >> 2)


@record
class Tile:
    kinds: I32s
    values: F32s  # 64 for each brick
    inside: U64s
    thin: U64s
    corner: IVec3  # the voxel of the grid at which it begins
    last: IVec3  # the last voxel of the grid
    level: f32  # the distance at which the surface lies
    unused: i32  # So many outer layers of bricks need not be loaded.

    @func
    def value(self, voxel: IVec3) -> f32:
        return self.value_at(brick_of(voxel), bit_of(voxel))

    @func
    def value_at(self, brick: i32, bit: i32) -> f32:
        value = ti.select(self.kinds[brick] == SOLID, -FAR, FAR)
        if self.kinds[brick] == LISTED:
            value = self.values[64 * brick + bit]
        return value

    @func
    def is_thin(self, voxel: IVec3) -> i32:
        return has_bit(self.thin[brick_of(voxel)], bit_of(voxel))

    @func
    def interpolated(self, point: Vec3) -> f32:
        """Return the distance at a point that counts from the first centre, up to 2 either way."""
        low, total = ti.min(ti.max(ti.floor(point, ti.i32), 0), WIDTH - 2), 0.0
        for corner in range(8):
            x, y, z = 1 - ti.abs(point - low - in_brick(corner))
            total += x * y * z * ti.min(ti.max(self.value(low + in_brick(corner)), -2), 2)
        return total


@kernel
def load_entries(
    tile: Tile, entries: Entries, starts: I32s, distances: I32s, per_unit: f32
) -> None:
    """Copy what a chunk has within the tile. ``distances`` are the bits of floats, in the world."""
    ti.loop_config(block_dim=block_size(512))
    for entry in range(entries.count):
        low = morton_decode(entries.keys[entry]) - (tile.corner >> 2)
        first = ti.max(low, tile.unused)
        stop = ti.min(low + (1 << entries.spans[entry]), BRICKS - tile.unused)
        if (first < stop).all() & (entries.spans[entry] > 0):
            for x, y, z in ti.ndrange((first.x, stop.x), (first.y, stop.y), (first.z, stop.z)):
                tile.kinds[(x * BRICKS + y) * BRICKS + z] = SOLID
        elif (first < stop).all():
            brick, row, rest = brick_of(4 * low), starts[entry], entries.masks[entry]
            tile.kinds[brick] = LISTED
            for bit in range(64):
                tile.values[64 * brick + bit] = FAR
            while rest != 0:
                is_finite = distances[row] & _INFINITY != _INFINITY
                value = ti.select(is_finite, ti.bit_cast(distances[row], ti.f32) * per_unit, -FAR)
                tile.values[64 * brick + lowest_wide_bit(rest)] = value
                rest, row = rest & (rest - ti.u64(1)), row + 1


@func
def _within_grid(tile: Tile, brick: i32) -> u64:
    """The grid's outermost layers count as outside, so that the surface closes where it is cut."""
    low, mask = tile.corner + 4 * brick_at(brick), ~ti.u64(0)
    if (low < 1).any() | (low + 3 >= tile.last).any():
        mask = 0
        for bit in range(64):
            voxel = low + in_brick(bit)
            mask |= ti.u64((voxel > 0).all() & (voxel < tile.last).all()) << ti.u64(bit)
    return mask


@func
def _is_backed(tile: Tile, voxel: IVec3, steps: I32s, step_count: i32) -> i32:
    """Return whether a ball within the solid comes near the triangle next to an outside centre."""
    reach, tried, found = tile.value(voxel) + SLACK, 0, False
    while (tried < step_count) & (not found):
        step = three_at(steps, 3 * tried)
        radius = tile.level - tile.value(voxel + step)
        found = (radius >= THICK) & (
            step.norm_sqr() <= (reach - tile.level + ti.min(radius, 2)) ** 2
        )
        tried += 1
    return found


@func
def _grown(masks: U64s, brick: i32, axis: int, first: int) -> u64:
    """Return a brick's voxels that are within two steps of a set one along an axis."""
    below, own = masks[first + ti.max(brick - brick_step(axis), 0)], masks[first + brick]
    above, none = masks[first + ti.min(brick + brick_step(axis), BRICKS**3 - 1)], ti.u64(0)
    up, down = from_below(own, below, axis), from_above(own, above, axis)
    further_up = from_below(up, from_below(below, none, axis), axis)
    return own | up | down | further_up | from_above(down, from_above(above, none, axis), axis)


@func
def _classify_brick(
    tile: Tile, brick: i32, keeps_thin: i32, steps: I32s, step_count: i32, near: U64s
) -> None:
    inside, close = ti.select(tile.kinds[brick] == SOLID, ~ti.u64(0), ti.u64(0)), ti.u64(0)
    if tile.kinds[brick] == LISTED:
        for bit in range(64):
            inside |= ti.u64(tile.values[64 * brick + bit] < tile.level) << ti.u64(bit)
        for bit in range(64 * keeps_thin):
            close |= ti.u64(tile.values[64 * brick + bit] <= NEAR) << ti.u64(bit)
    if inside | close != 0:
        allowed = _within_grid(tile, brick)
        inside, close = inside & allowed, close & allowed & ~inside
    tile.inside[brick], near[brick], seeds = inside, close, ti.u64(0)
    if close != 0 and (brick_at(brick) > 0).all() and (brick_at(brick) < BRICKS - 1).all():
        while close != 0:
            bit = lowest_wide_bit(close)
            if not _is_backed(tile, 4 * brick_at(brick) + in_brick(bit), steps, step_count):
                seeds |= ti.u64(1) << ti.u64(bit)
            close &= close - ti.u64(1)
    tile.thin[brick] = seeds


@kernel
def classify(tile: Tile, keeps_thin: Flag, steps: I32s, step_count: i32, near: U64s) -> None:
    """Find the inside and the thin centres. ``steps`` lead to the neighbours, the nearest first."""
    ti.loop_config(block_dim=block_size(8))
    for run in range(BRICKS**3 // run_length(BRICKS)):
        for step in range(run_length(BRICKS)):
            _classify_brick(
                tile, run * run_length(BRICKS) + step, keeps_thin, steps, step_count, near
            )


@kernel
def join_thin(tile: Tile, near: U64s, spare: U64s) -> None:
    """Make the ``near`` centres within two steps of a thin one thin too, and all of them inside."""
    ti.loop_config(block_dim=block_size(8192))
    for brick in range(BRICKS**3):
        spare[brick] = _grown(tile.thin, brick, 0, 0)
    ti.loop_config(block_dim=block_size(8192))
    for brick in range(BRICKS**3):
        spare[BRICKS**3 + brick] = _grown(spare, brick, 1, 0)
    ti.loop_config(block_dim=block_size(8192))
    for brick in range(BRICKS**3):
        tile.thin[brick] = _grown(spare, brick, 2, BRICKS**3) & near[brick]
        tile.inside[brick] |= tile.thin[brick]
