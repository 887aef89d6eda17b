"""What cannot fit is refused from an estimate, whose figure is that of the whole."""

import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import trimesh

import taichi_svo

BALL = trimesh.creation.icosphere(3)


def _surface_voxels(size):
    """A sphere's shadows along the three axes, from both sides."""
    return 6 * np.pi * (size / 2) ** 2


def _stated_bytes(error):
    number, unit = re.search(r"needs (?:about )?([\d,.]+) (\w)B", str(error.value)).groups()
    return float(number.replace(",", "")) * 1024 ** (1 + "KMGTP".index(unit))


def _no_voxelizing(stage, share):
    assert stage != "voxelize", "the work was begun"


@pytest.fixture
def free_bytes(monkeypatch):
    def set_to(size):
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=size))

    return set_to


@pytest.mark.parametrize(
    ("name", "size", "options", "expected"),
    [
        ("t.vox", 12800, {}, 4 * _surface_voxels(12800)),
        ("t.vdb", 262144, {}, 137 * _surface_voxels(262144 // 8)),
        ("t.npz", 4096, {"solid": True}, 12 * np.pi / 6 * 4096**3),
        ("t.glb", 2048, {}, 2 * 600 * _surface_voxels(2048)),
    ],
)
def test_a_mesh_is_refused_before_it_is_voxelized(name, size, options, expected, free_bytes):
    free_bytes(100 << 30)
    with pytest.raises(taichi_svo.OutputError, match=name) as error:
        taichi_svo.build(BALL, size, name, progress=_no_voxelizing, **options)
    assert _stated_bytes(error) == pytest.approx(expected, rel=0.25)
    assert not list(Path().iterdir())


def test_a_band_is_refused_before_it_is_measured(free_bytes):
    free_bytes(100 << 30)
    with pytest.raises(taichi_svo.OutputError, match=r"f\.npz") as error:
        taichi_svo.distance_field(BALL, 65536, "f.npz", band=3, progress=_no_voxelizing)
    assert _stated_bytes(error) == pytest.approx(16 * 6 * np.pi * 65536**2, rel=0.25)


def test_repeated_faces_do_not_count_again(free_bytes):
    free_bytes(1.2 * 12 * _surface_voxels(128))
    repeated = BALL.vertices, np.tile(BALL.faces, (5, 1))
    assert taichi_svo.build(repeated, 128, "t.npz").voxel_count


def test_a_tree_is_refused_with_the_whole_need():
    taichi_svo.build(BALL, 1024, "t.svdag")
    tree = taichi_svo.load("t.svdag", memory_limit=16)
    with pytest.raises(taichi_svo.OutputError) as error:
        tree.coords()
    assert _stated_bytes(error) == pytest.approx(12 * tree.voxel_count, rel=0.01)
    for make_mesh in (tree.to_trimesh, lambda: tree.save("t.glb")):
        with pytest.raises(taichi_svo.OutputError) as error:
            make_mesh()
        assert _stated_bytes(error) == pytest.approx(2 * 600 * tree.voxel_count, rel=0.25)
