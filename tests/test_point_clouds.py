"""Points in PLY, LAS and LAZ."""

from pathlib import Path

import numpy as np
import pytest
import trimesh
from support.fuzzing import fuzz
from support.gltf import CASES
from support.models import random_grid, voxel_set

import taichi_svo

CORNER = np.array([512_000.0, 5_700_000.0, 300.0])  # as a map's coordinates are


def _cloud(name, full=255):
    """A point in the middle of each cell of a random grid, coloured by its place."""
    cells = np.argwhere(random_grid(0, 16, 0.2))
    if name.endswith(".ply"):
        trimesh.PointCloud(cells + 0.5, np.uint8(cells * 17)).export(name)
        return cells, np.zeros(3)
    import laspy

    header = laspy.LasHeader(point_format=2)
    header.offsets, header.scales = CORNER, np.full(3, 0.001)
    points = laspy.LasData(header)
    points.x, points.y, points.z = (CORNER + cells + 0.5).T
    points.red, points.green, points.blue = np.uint16(cells * (full // 15)).T
    points.write(name)
    return cells, CORNER


@pytest.mark.parametrize(("name", "full"), [("p.ply", 255), ("p.las", 255), ("p.laz", 65535)])
def test_points_become_their_voxels(backend, small_chunks, name, full):
    cells, corner = _cloud(name, full)
    small_chunks()
    tree = taichi_svo.build(name, 16, bounds=(*corner, *corner + 16), arch=backend)
    assert voxel_set(tree) == set(map(tuple, cells.tolist()))
    assert np.allclose(tree.colors(), tree.coords() / 15, atol=1e-6)
    assert taichi_svo.info(name)["points"] == len(cells)


def test_points_have_no_inside_and_no_triangles():
    with pytest.raises(taichi_svo.OptionError, match="no inside"):
        taichi_svo.build(CASES / "points.ply", 8, solid=True)
    with pytest.raises(taichi_svo.InputError, match="no faces"):
        taichi_svo.convert(CASES / "points.ply", "p.tri")


@pytest.mark.parametrize("name", ["p.las", "p.laz"])
def test_a_cut_file_is_refused(name):
    _cloud(name)
    Path(name).write_bytes(Path(name).read_bytes()[: -26 * 10])
    with pytest.raises(taichi_svo.InputError, match="truncated"):
        taichi_svo.info(name)


@pytest.mark.parametrize("name", ["p.las", "p.laz"])
@pytest.mark.timeout(120)
def test_fuzzing_las(name):
    _cloud(name)
    fuzz(name, lambda: taichi_svo.info(name), trials=15 if name == "p.laz" else 100)
