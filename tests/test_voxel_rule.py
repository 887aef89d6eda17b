"""The kernels against an exact oracle, and what follows from the voxel rule."""

import random
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from support import oracle
from support.models import blob, box, build_on_lattice, contents, voxel_set
from support.oracle import STEPS

import taichi_svo


def _anywhere(rng):
    return [rng.randrange(STEPS + 1) for _ in range(3)]


def _near(rng, point, reach, step=1):
    return [min(max(p + rng.randint(-reach, reach) * step, 0), STEPS) for p in point]


def small(rng, width):
    centre = _anywhere(rng)
    return [_near(rng, centre, 4 * width) for _ in range(3)]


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


def test_halving_the_grid_drops_the_last_level(backend):
    fine, coarse = (taichi_svo.build(blob(), size, arch=backend) for size in (256, 128))
    assert np.array_equal(np.unique(fine.coords() // 2, axis=0), np.unique(coarse.coords(), axis=0))
    assert np.array_equal(fine.coords(level=7), coarse.coords())


@pytest.mark.parametrize(("payload", "levels"), list(product([False, True], repeat=2)))
@pytest.mark.parametrize("size", [2, 4, 64])
def test_files_do_not_depend_on_how_the_work_is_cut(backend, small_chunks, size, payload, levels):
    options = {"payload": payload, "levels": levels, "dag": True, "arch": backend}
    tree = taichi_svo.build(blob(), size, "whole.octree", **options)
    nodes = oracle.octree_nodes(voxel_set(tree), size.bit_length() - 1, payload, levels)
    assert Path("whole.octreenodes").read_bytes() == nodes
    small_chunks(1000)
    taichi_svo.build(blob(), size, "cut.octree", **options)
    assert contents("cut") == contents("whole")
