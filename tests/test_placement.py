"""The cube: bounds, voxel size, flat and distant models."""

from pathlib import Path

import numpy as np
import pytest
from support.models import blob, box, soup, voxel_set

import taichi_svo


def test_models_with_the_same_bounds_share_a_grid():
    parts = box((1.5, 1.5, 1.5), (3.5, 3.5, 3.5)), box((5.5, 0.5, 0.5), (6.5, 1.5, 7.5))
    trees = [
        taichi_svo.build(p, 8, bounds=(0, 0, 0, 8, 8, 8)) for p in (*parts, parts[0] + parts[1])
    ]
    assert [tree.voxel_count for tree in trees] == [26, 32, 58]
    assert voxel_set(trees[0]) | voxel_set(trees[1]) == voxel_set(trees[2])


def test_bounds_clip(backend):
    """An octant of a grid, built alone. Rounding the cut edges may move a few voxels."""
    whole = taichi_svo.build(blob(), 64, bounds=(1, -4, 3, 5, 0, 7), arch=backend)
    octant = taichi_svo.build(blob(), 32, bounds=(3, -2, 5, 5, 0, 7), arch=backend)
    inside = (whole.coords() >= 32).all(axis=1)
    expected = set(map(tuple, (whole.coords()[inside] - 32).tolist()))
    assert len(expected) > 300 and len(expected ^ voxel_set(octant)) <= 2
    assert np.allclose(octant.colors().mean(axis=0), whole.colors()[inside].mean(axis=0), atol=5e-3)


def test_a_triangle_far_larger_than_the_bounds():
    floor = soup([[(-1e9, -1e9, 0.3), (1e9, -1e9, 0.3), (0, 1e9, 0.3)]])
    tree = taichi_svo.build(floor, 16, bounds=(0, 0, 0, 1, 1, 1))
    assert voxel_set(tree) == {(x, y, 4) for x in range(16) for y in range(16)}


def test_nothing_within_the_bounds_gives_an_empty_tree():
    with pytest.warns(taichi_svo.SvoWarning, match="empty"):
        taichi_svo.build(blob(1), 8, "t.octree", dag=True, bounds=(50, 50, 50, 51, 51, 51))
    assert Path("t.octreenodes").read_bytes() == bytes(16) + b"\xff" * 8
    for name in ("t.octree", "t.svdag"):
        tree = taichi_svo.load(name)
        assert taichi_svo.info(name, verify=True)["voxels"] == len(tree.coords()) == 0
        assert not tree.contains([0, 0, 0])
        assert not tree.raycast([50.5, 50.5, 0], [0, 0, 1]).hit.any()


@pytest.mark.parametrize(("voxel_size", "grid_size"), [(0.1, 32), (0.0999, 64), (0.15, 32), (9, 2)])
def test_voxel_size_picks_the_smallest_grid(voxel_size, grid_size):
    tree = taichi_svo.build(box((0, 0, 0), (3.2, 1, 1)), voxel_size=voxel_size)
    assert (tree.grid_size, tree.voxel_size) == (grid_size, voxel_size)


def test_survey_coordinates_lose_no_precision():
    mesh, shift = blob(2), np.array([4_500_000, 5_700_000, 1000])
    vertices = np.round(mesh.vertices * 2**20) / 2**20  # so that shifting them is exact
    lines = [f"v {x!r} {y!r} {z!r}" for x, y, z in (vertices + shift).tolist()]
    Path("far.obj").write_text("\n".join(lines + [f"f {a} {b} {c}" for a, b, c in mesh.faces + 1]))
    near = taichi_svo.build((vertices, mesh.faces), 256)
    for source in ("far.obj", taichi_svo.convert("far.obj")):
        far = taichi_svo.build(source, 256, "far.svdag")
        assert voxel_set(far) == voxel_set(near)
        assert np.allclose(far.origin, near.origin + shift, rtol=0, atol=1e-8)


def test_a_flat_model_is_one_voxel_thick_and_a_point_is_one_voxel():
    square = taichi_svo.build(
        ([(0, 0, 7), (1, 0, 7), (1, 1, 7), (0, 1, 7)], [(0, 1, 2), (0, 2, 3)]), 32
    )
    assert square.voxel_count == 32 * 32 and set(square.coords()[:, 2].tolist()) == {16}
    assert taichi_svo.build(([(1, 2, 3)], [(0, 0, 0)]), 8).voxel_count == 1
