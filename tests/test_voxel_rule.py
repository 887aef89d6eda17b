"""The kernels against an exact oracle, and what follows from the voxel rule."""

import random
from functools import cache
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import oracle
from support.models import blob, box, build_on_lattice, contents, voxel_set
from support.oracle import STEPS

import taichi_svo
from taichi_svo.formats.meshes.loaded import LoadedMesh
from taichi_svo.pipeline.devices import device_for
from taichi_svo.voxelize.feed import records_on_host
from taichi_svo.voxelize.kernels import binning
from taichi_svo.voxelize.lattice import Frame, Snapper


def _anywhere(rng):
    return [rng.randrange(STEPS + 1) for _ in range(3)]


def _near(rng, point, reach, step=1):
    return [min(max(p + rng.randint(-reach, reach) * step, 0), STEPS) for p in point]


def small(rng, width):
    centre = _anywhere(rng)
    return [_near(rng, centre, 4 * width) for _ in range(3)]


def tiny(rng, width):
    centre, reach = _anywhere(rng), max(1, rng.choice([1, 2, 3, 6]) * width // 4)
    return [_near(rng, centre, reach) for _ in range(3)]


def tiny_on_a_grid(rng, width):
    """Corners on half voxels, so that edges and planes pass exactly through voxels' corners."""
    centre = [rng.choice([0, STEPS // 2, STEPS, p, p, p]) // width * width for p in _anywhere(rng)]
    reach = rng.choice([1, 1, 2, 3])
    return [_near(rng, _near(rng, centre, reach, width // 2), rng.random() < 0.1) for _ in range(3)]


def spanning(rng, width):
    return [[rng.choice([0, STEPS, rng.randrange(STEPS)]) for _ in range(3)] for _ in range(3)]


def sliver(rng, width):
    a, b = _anywhere(rng), _anywhere(rng)
    return [a, b, _near(rng, rng.choice([a, [(p + q) // 2 for p, q in zip(a, b, strict=True)]]), 2)]


def degenerate(rng, width):
    step = rng.choice([1, width // 2, width])
    a = [rng.randrange(STEPS // 4, 3 * STEPS // 4) // step * step for _ in range(3)]
    reach = min(2 * width, STEPS // 12) // step
    along = [rng.choice([0, 1, 1]) * rng.randint(-reach, reach) * step for _ in range(3)]
    return [
        [p + k * d for p, d in zip(a, along, strict=True)] for k in rng.choices(range(-3, 4), k=3)
    ]


def on_boundaries(rng, width):
    """Corners on, or one step off, the voxel boundaries around a partition's corner."""
    partition = min(512 * width, STEPS // 2)
    centre = [rng.randint(0, STEPS // partition) * partition for _ in range(3)]
    corners = [_near(rng, _near(rng, centre, 4, width), rng.choice([0, 0, 1])) for _ in range(3)]
    if rng.random() < 0.4:
        axis = rng.randrange(3)
        for corner in corners:
            corner[axis] = centre[axis]
    return corners


@cache
def _case(kind, depth, count):
    rng = random.Random(f"{kind.__name__} {depth}")
    triangles = [kind(rng, STEPS >> depth) for _ in range(count)]
    return triangles, oracle.owners(triangles, depth)


@pytest.mark.parametrize(
    ("kind", "depth", "count"),
    [
        *((small, depth, count) for depth, count in [(1, 1), (2, 1), (6, 60), (11, 40), (21, 20)]),
        *((spanning, depth, count) for depth, count in [(1, 2), (3, 3), (5, 6), (6, 3)]),
        *((sliver, depth, count) for depth, count in [(4, 10), (7, 10), (11, 2)]),
        *((degenerate, depth, count) for depth, count in [(3, 5), (6, 100), (12, 40)]),
        *(
            (on_boundaries, d, count)
            for d, count in [(2, 1), (6, 40), (10, 60), (14, 40), (21, 30)]
        ),
    ],
)
def test_voxels_owners_and_nodes_match_the_oracle(backend, kind, depth, count):
    _assert_matches_the_oracle(backend, kind, depth, count)


@pytest.mark.parametrize(
    ("kind", "depth", "count"),
    [
        *((tiny, depth, count) for depth, count in [(1, 2), (3, 20), (4, 80), (7, 1500), (21, 8)]),
        *((tiny_on_a_grid, depth, count) for depth, count in [(2, 4), (4, 60), (10, 2500)]),
        (small, 6, 60),
        (degenerate, 6, 100),
        (on_boundaries, 10, 60),
    ],
)
def test_the_short_paths_match_the_oracle(backend, as_if_large, kind, depth, count):
    as_if_large()
    _assert_matches_the_oracle(backend, kind, depth, count)


def _assert_matches_the_oracle(backend, kind, depth, count):
    triangles, owners = _case(kind, depth, count)
    tree = build_on_lattice(triangles, depth, output="t.octree", triangle_ids=True, arch=backend)
    found = zip(map(tuple, tree.coords().tolist()), tree.triangle_ids().tolist(), strict=True)
    assert list(found) == sorted(owners.items(), key=lambda item: oracle.key_of(item[0]))
    expected = oracle.octree_nodes(owners, depth)
    assert Path("t.octreenodes").read_bytes() == expected
    assert tree.node_count == len(expected) // 24


def _assert_exact_in_windows(corners, depth, tree, count):
    rng, triangle = np.random.default_rng(depth), oracle.Triangle(corners, depth)
    weights = rng.dirichlet([0.3] * 3, count)  # often near an edge or a corner
    centres = (weights @ np.array(corners) / triangle.width).astype(int)
    voxels = (centres[:, None] + list(product(range(-2, 3), repeat=3))).reshape(-1, 3)
    expected = [triangle.meets(voxel) for voxel in voxels.tolist()]
    assert sum(expected) > count
    assert tree.contains(voxels).tolist() == expected


def test_a_triangle_across_many_partitions_is_exact(backend):
    corners = [(0, 3, 1234567), (STEPS, 7654321, 0), (5555555, STEPS, STEPS - 1)]
    _assert_exact_in_windows(corners, 10, build_on_lattice([corners], 10, arch=backend), 300)


def test_a_triangle_across_a_grid_of_8192_is_exact():
    corners = [(0, 0, 1234567), (STEPS, 7654321, 0), (5555555, STEPS, STEPS)]
    _assert_exact_in_windows(corners, 13, build_on_lattice([corners], 13, output="t.svdag"), 500)


def test_the_grids_diagonal_touches_what_arithmetic_says(backend):
    """At each of the N - 1 inner corners on it, the diagonal also touches six other voxels."""
    tree = build_on_lattice([[(0, 0, 0), (STEPS,) * 3, (STEPS,) * 3]], 12, arch=backend)
    assert tree.voxel_count == 4096 + 6 * 4095


@pytest.mark.parametrize(
    ("corner", "side", "size"),
    [
        ((0, 0, 0), 1, 2),
        ((0.1, -7.3, 1e-3), 0.7, 64),
        ((4.5e6, 5.7e6, 300), 12.3, 128),
        ((-1, -1, -1), 3e-9, 16),
    ],
)
def test_a_cube_is_a_shell_wherever_it_stands(backend, corner, side, size):
    mesh = box((0, 0, 0), (1, 1, 1))
    tree = taichi_svo.build((mesh.vertices * side + corner, mesh.faces), size, arch=backend)
    assert tree.voxel_count == size**3 - (size - 2) ** 3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("corner", "side"), [(0, 1), (-7.3, 11.1), (4.5e6, 12.3), (1e-30, 3e-29)])
def test_vertices_snap_as_float64_rounds(backend, corner, side, dtype):
    """Half of the points lie within a few units in the last place of a tie."""
    rng = np.random.default_rng(0)
    steps = np.concatenate([rng.random(4500) * STEPS, rng.integers(STEPS, size=4500) + 0.5])
    points = (corner + steps * (side / STEPS)).astype(dtype)
    points = (points + rng.integers(-2, 3, len(points)) * np.spacing(points)).astype(dtype)
    expected = np.rint((points.astype(np.float64) - corner) * (STEPS / side)).clip(0, STEPS)
    mesh = LoadedMesh("points", points.reshape(-1, 3), np.arange(3000).reshape(-1, 3))
    with device_for(backend, [binning.__name__]) as device:
        snapper = Snapper(
            device,
            Frame(np.full(3, float(corner)), side, (2**24,) * 3, clips=False),
            mesh,
            SimpleNamespace(record_width=9, paints_outside=False),
        )
        found = records_on_host(device, snapper.records(next(mesh.batches(1000, False)), 0))
    assert np.array_equal(found.reshape(-1), expected)


def test_halving_the_grid_drops_the_last_level(backend):
    fine, coarse = (taichi_svo.build(blob(), size, arch=backend) for size in (256, 128))
    assert np.array_equal(np.unique(fine.coords() // 2, axis=0), np.unique(coarse.coords(), axis=0))
    assert np.array_equal(fine.coords(level=7), coarse.coords())


@pytest.mark.parametrize(("payload", "levels"), list(product([False, True], repeat=2)))
@pytest.mark.parametrize("size", [2, 4, 64])
@pytest.mark.slow
def test_files_do_not_depend_on_how_the_work_is_cut(backend, small_chunks, size, payload, levels):
    options = {"payload": payload, "levels": levels, "dag": True, "arch": backend}
    tree = taichi_svo.build(blob(), size, "whole.octree", **options)
    nodes = oracle.octree_nodes(voxel_set(tree), size.bit_length() - 1, payload, levels)
    assert Path("whole.octreenodes").read_bytes() == nodes
    small_chunks(1000)
    taichi_svo.build(blob(), size, "cut.octree", **options)
    assert contents("cut") == contents("whole")
