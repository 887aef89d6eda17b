"""Within other programs: threads, forks, pickles, callbacks and odd file systems."""

import errno
import os
import pickle
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support.commands import TAICHI_SVO, invoke, peak_megabytes, run, run_python
from support.models import blob, box, contents, folder_contents
from support.samples import sample
from taichi_svo_cli.console import Console

import taichi_svo
from taichi_svo.runtime.saved.library import Library

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, or Linux's counters")


@pytest.fixture
def spilled(small_chunks):
    small_chunks(600)
    return taichi_svo.build(blob(), 64)


def test_threads_read_one_spilled_tree(spilled):
    starts = spilled.to_world(spilled.coords()[::7] + 0.5)
    reads = [spilled.colors, spilled.coords, lambda: spilled.raycast(starts, [0, 0, 1]).color]
    expected = [read() for read in reads]
    with ThreadPoolExecutor(8) as threads:
        found = list(threads.map(lambda read: read(), reads * 20))
    assert all(map(np.array_equal, found, expected * 20))


def test_a_spilled_tree_can_be_pickled(spilled):
    assert spilled.contains(spilled.coords()[0])
    copy = pickle.loads(pickle.dumps(spilled))
    assert np.array_equal(copy.colors(), spilled.colors()) and copy.contains(spilled.coords()).all()


FORK = """
import multiprocessing
def work(tree):
    import taichi_svo
    try:
        print({call}, flush=True)
    except taichi_svo.BackendError as error:
        print("'spawn'" in str(error) and "refused", flush=True)
tree = None
{before}
child = multiprocessing.get_context("fork").Process(target=work, args=[tree], daemon=True)
child.start()
child.join(100)
"""
QUERY = "import taichi_svo; tree = taichi_svo.from_coords([[1, 2, 3]]); tree.contains([0, 0, 0])"
TAICHI = "import taichi as ti; ti.init(ti.cpu); ti.field(ti.i32, 4).fill(1)\n"


@linux_only
@pytest.mark.parametrize("backend", ["cpu-saved"], indirect=True)
@pytest.mark.parametrize(
    ("before", "call", "result"),
    [
        (QUERY, "tree.contains([1, 2, 3])", "True"),
        (TAICHI + QUERY, "tree.raycast([1.5, 2.5, 0], [0, 0, 1]).distance", "[3.]"),
        (TAICHI + QUERY, "taichi_svo.render(tree, size=(4, 4)).pixels.shape", "(4, 4, 3)"),
        (TAICHI, "taichi_svo.from_coords([[1, 2, 3]]).to_device()", "refused"),
    ],
)
def test_a_forked_worker_works_or_names_spawn(backend, monkeypatch, before, call, result):
    monkeypatch.setenv("TAICHI_SVO_AOT", "")
    assert run_python(FORK.format(before=before, call=call)).stdout.split("\n")[-2] == result


@pytest.mark.parametrize("stage", ["read", "partition", "voxelize", "finish"])
def test_a_callbacks_exception_passes_unchanged(stage):
    own = BrokenPipeError(errno.EPIPE, "the caller's socket")

    def report(now, share):
        if now == stage:
            raise own

    with pytest.raises(BrokenPipeError) as caught:
        taichi_svo.build(blob(1), 8, "t.octree", progress=report)
    assert caught.value is own and not folder_contents()


@linux_only
def test_loading_an_npz_keeps_to_the_limit():
    coords = np.random.default_rng(0).integers(0, 256, (3_000_000, 3), np.int32)
    tag = {"format": "taichi-svo voxels", "version": 1, "origin": (0, 0, 0), "side": 1.0}
    np.savez("t.npz", coords=coords, colors=np.float32(coords / 256), grid_size=256, **tag)
    assert peak_megabytes(*TAICHI_SVO, "export", "t.npz", "t.npy", "-l", 80) < 80 + 100
    assert np.load("t.npy").sum() == len(np.unique(coords @ [65536, 256, 1]))


def test_build_takes_a_tree():
    tree = taichi_svo.build(blob(), 32)
    coarse = taichi_svo.build(tree, 16, "t.svdag", geometry_only=True)
    assert np.array_equal(coarse.coords(), tree.coords(level=4)) and not coarse.has_payload


@pytest.mark.parametrize("backend", ["cpu-saved"], indirect=True)
def test_an_error_is_our_one_message(backend):
    box((0, 0, 0), (1, 1, 1)).export("cube.stl")
    run(*TAICHI_SVO, "build", "cube.stl", "-s", 4)
    for arguments in (["absent.obj"], ["cube.stl", "-o", "t.unknown"]) * 3:
        result = subprocess.run([*TAICHI_SVO, "build", *arguments], capture_output=True, text=True)
        assert (
            result.stderr.startswith("Error: ") and (result.stdout + result.stderr).count("\n") == 1
        )


@pytest.mark.parametrize("backend", ["cpu-saved"], indirect=True)
@pytest.mark.slow
def test_first_runs_compile_once_and_clear_old_sets(backend, monkeypatch):
    monkeypatch.setenv("TAICHI_SVO_CACHE", "cache")
    old, recent = Path("cache/0.0.1/aot/0123abcd"), Path("cache/0.0.1/aot/4567abcd")
    for folder, days in ((old, 40), (recent, 3)):
        folder.mkdir(parents=True)
        os.utime(folder, (time.time() - days * 86400,) * 2)
    taichi_svo.from_coords([[1, 2, 3]]).save("t.npz")
    commands = [[*TAICHI_SVO, "export", "t.npz", f"{number}.octree"] for number in range(3)]
    with ThreadPoolExecutor(3) as threads:
        results = list(threads.map(lambda command: run(*command), commands))
    assert sum("Compiling" in result.stderr for result in results) == 1
    assert (old.exists(), recent.exists()) == (False, True)


@pytest.mark.parametrize("backend", ["cpu-saved"], indirect=True)
def test_a_module_that_is_named_twice_is_saved(backend, monkeypatch):
    monkeypatch.setenv("TAICHI_SVO_CACHE", "cache")
    assert Library().open(["taichi_svo.voxelize.kernels.survey"] * 2)


def test_a_first_build_on_another_thread_than_taichis_is_explained():
    program = """
from concurrent.futures import ThreadPoolExecutor
import taichi as ti, taichi_svo, trimesh
ti.init(ti.cpu)
build = lambda: taichi_svo.build(trimesh.creation.box(), 4).voxel_count
with ThreadPoolExecutor(1) as thread:
    print(repr(thread.submit(build).exception()))
ti.init(ti.cpu)
with ThreadPoolExecutor(1) as thread:
    print(build(), thread.submit(build).result())
"""
    output = run_python(program).stdout
    assert "BackendError('Taichi makes fields only" in output and output.endswith("56 56\n")


@pytest.mark.timeout(60)
def test_a_dag_that_cannot_fit_is_refused_at_once():
    bunny = sample("meshes/stanford-bunny.obj")
    assert "outgrows" in invoke("build", bunny, "-s", 2**21, "-o", "t.svdag").stderr
    refusal = invoke("build", bunny, "-s", 2**21, "-o", "t.octree").stderr
    assert "needs about" in refusal and "svdag" not in refusal and not folder_contents()


def test_a_long_stage_shows_the_time_left(capsys, monkeypatch):
    clock = iter([0, 0, 0, 0, 100, 100])
    monkeypatch.setattr(time, "perf_counter", lambda: next(clock, 100))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    console = Console(verbose=False, quiet=False)
    console.progress("voxelize", 0.0)
    console.progress("voxelize", 0.25)
    assert "5 min left" in capsys.readouterr().err


@linux_only
def test_a_file_system_without_locks(monkeypatch):
    import fcntl

    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    def second_run(stage, share):
        with pytest.raises(taichi_svo.OutputError, match="another run"):
            taichi_svo.build(blob(1), 8, "t.octree")

    monkeypatch.setattr(fcntl, "flock", refuse)
    Path(".t.octree.lock").write_text(f"{os.uname().nodename} {2**22 + 1}")  # of a killed run
    taichi_svo.build(blob(1), 8, "t.octree", progress=second_run)
    assert len(folder_contents()) == len(contents("t")) == 4


@linux_only
def test_outputs_are_made_in_an_ordinary_folder(monkeypatch):
    """On Windows, a folder made for its owner alone passes that on to its files for good."""
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(
        os, "mkdir", lambda path, mode=0o777: modes.append(mode) or mkdir(path, mode)
    )
    taichi_svo.from_coords([[1, 2, 3]]).save("t.npz")
    assert modes and all(mode & stat.S_IROTH for mode in modes)


def test_an_output_is_flushed_before_it_replaces_another(monkeypatch):
    taichi_svo.build(blob(1), 8, "t.octree")
    earlier, flushed, fsync = contents("t"), [], os.fsync

    def note(descriptor):
        assert contents("t") == earlier
        flushed.append(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", note)
    taichi_svo.build(blob(1), 16, "t.octree")
    assert set(flushed) == {path.stat().st_ino for path in Path().iterdir()}
