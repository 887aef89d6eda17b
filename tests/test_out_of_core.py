"""Limits change nothing in the result, and empty space costs nothing."""

from pathlib import Path

import numpy as np
import pytest
from support.commands import TAICHI_SVO, run
from support.models import blob, box, contents

import taichi_svo
from taichi_svo.pipeline.devices import device_for
from taichi_svo.storage import spool


@pytest.mark.parametrize("options", [{"geometry_only": True}, {"levels": True}])
def test_the_memory_limit_changes_no_byte(backend, options):
    for limit in (16, 4096):
        taichi_svo.build(
            blob(5), 512, f"l{limit}.octree", memory_limit=limit, dag=True, arch=backend, **options
        )
    assert contents("l16") == contents("l4096")


def test_back_ends_and_thread_counts_agree(backend, monkeypatch):
    blob(4).export("m.ply")
    taichi_svo.build("m.ply", 1024, "here.octree", dag=True, geometry_only=True, arch=backend)
    monkeypatch.setenv("TI_CPU_MAX_NUM_THREADS", "1")
    monkeypatch.delenv("TAICHI_SVO_STORE")
    run(
        *TAICHI_SVO,
        "build",
        "m.ply",
        "-o",
        "cpu.octree",
        "--dag",
        "--geometry-only",
        "--arch",
        "cpu",
    )
    assert contents("here") == contents("cpu")


def test_triangles_spill_to_the_scratch_folder(monkeypatch):
    folders, make = [], spool.tempfile.TemporaryFile
    monkeypatch.setattr(
        spool.tempfile, "TemporaryFile", lambda **k: folders.append(k["dir"]) or make(**k)
    )
    Path("scratch").mkdir()
    taichi_svo.build(blob(5), 64, "t.octree", memory_limit=16, temp_dir="scratch")
    assert set(folders) == {Path("scratch").absolute()} and len(folders) < 4
    assert not list(Path("scratch").iterdir())


def _launches(arch, monkeypatch):
    """A list that grows with each launch of the voxelizer."""
    with device_for(arch, ["voxelize"]) as device:
        kernels = device.kernels("voxelize")
    launches, mark = [], kernels.mark_voxels
    monkeypatch.setattr(kernels, "mark_voxels", lambda *a: launches.append(1) or mark(*a))
    return launches


@pytest.mark.parametrize("depth", [20, 21])
def test_only_occupied_partitions_are_visited(backend, monkeypatch, depth):
    launches, size = _launches(backend, monkeypatch), 2**depth
    mesh = box((0, 0, 0), (9.5,) * 3) + box((size - 9.5,) * 3, (size,) * 3)
    tree = taichi_svo.build(mesh, size, "t.octree", arch=backend)
    assert tree.voxel_count == 2 * (10**3 - 8**3)
    assert (tree.coords().min(), tree.coords().max(), len(launches)) == (0, size - 1, 2)


def test_a_thin_diagonal_triangle_is_binned_by_overlap(monkeypatch):
    """Its box holds 32**3 partitions."""
    launches = _launches("cpu", monkeypatch)
    tree = taichi_svo.build(([(0, 0, 0), (1, 0.9, 0.8), (1, 0.9, 0.8001)], [(0, 1, 2)]), 16384)
    assert len(launches) <= len(np.unique(tree.coords() // 512, axis=0)) + 5 < 120
