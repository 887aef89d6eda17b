"""Limits change nothing in the result, and empty space costs nothing."""

import sys
from pathlib import Path

import numpy as np
import pytest
from support.commands import TAICHI_SVO, peak_megabytes, run
from support.models import blob, box, contents

import taichi_svo
from taichi_svo.storage import spool
from taichi_svo.voxelize.kernels.surface import mark_others


@pytest.mark.parametrize("options", [{"geometry_only": True}, {"levels": True}])
def test_the_memory_limit_changes_no_byte(backend, options):
    for limit in (16, 4096):
        taichi_svo.build(
            blob(5), 512, f"l{limit}.octree", memory_limit=limit, dag=True, arch=backend, **options
        )
    assert contents("l16") == contents("l4096")


@pytest.mark.slow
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
    taichi_svo.build(blob(6), 64, "t.octree", memory_limit=16, temp_dir="scratch")
    assert set(folders) == {Path("scratch").absolute()} and len(folders) < 4
    assert not list(Path("scratch").iterdir())


def _launches(monkeypatch):
    """A list that grows with each launch of the voxelizer."""
    launches, in_order = [], mark_others.in_order
    monkeypatch.setattr(mark_others, "in_order", lambda *a: launches.append(1) or in_order(*a))
    return launches


@pytest.mark.parametrize("depth", [20, 21])
def test_only_occupied_partitions_are_visited(backend, monkeypatch, depth):
    taichi_svo.build(blob(1), 2, arch=backend)  # which is where a GPU checks itself
    launches, size = _launches(monkeypatch), 2**depth
    mesh = box((0, 0, 0), (9.5,) * 3) + box((size - 9.5,) * 3, (size,) * 3)
    tree = taichi_svo.build(mesh, size, "t.octree", arch=backend)
    assert tree.voxel_count == 2 * (10**3 - 8**3)
    assert (tree.coords().min(), tree.coords().max(), len(launches)) == (0, size - 1, 2)


def test_a_thin_diagonal_triangle_is_binned_by_overlap(monkeypatch):
    """Its box holds 32**3 partitions."""
    launches = _launches(monkeypatch)
    tree = taichi_svo.build(([(0, 0, 0), (1, 0.9, 0.8), (1, 0.9, 0.8001)], [(0, 1, 2)]), 16384)
    assert len(launches) <= len(np.unique(tree.coords() // 512, axis=0)) + 5 < 120


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's count of resident memory")
@pytest.mark.parametrize("output", ["t.octree", "t.svdag"])
@pytest.mark.slow
def test_peak_memory_stays_under_the_limit(output):
    """The documented bound is the limit plus 250 MB. The colours alone are more than that."""
    blob(5).export("m.ply")
    command = [*TAICHI_SVO, "build", "m.ply", "--levels", "-o", output, "-l", 16, "--arch", "cpu"]
    run(*command, "-s", 8)  # so that compiling, in a process of its own, is not measured
    assert peak_megabytes(*command, "--voxel-size", 0.0008) < 16 + 250
    assert taichi_svo.load(output).voxel_count * 24 > (16 + 250) << 20
    for file in Path().glob("t.*"):
        file.unlink()
