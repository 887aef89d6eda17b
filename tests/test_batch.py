"""Several inputs in one command, and build_many."""

import gzip
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.commands import TAICHI_SVO, invoke, run, run_python, wait_until
from support.models import blob, box

import taichi_svo

CUBE = box((0, 0, 0), (1, 1, 1))
SHELL = 8**3 - 6**3


def _put(*names):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        plain = CUBE.export(file_type=path.name.removesuffix(".gz").rpartition(".")[2].lower())
        data = plain.encode() if isinstance(plain, str) else plain
        path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)


def _files(folder="."):
    """Hidden ones too, and empty folders."""
    found = sorted(Path(folder).rglob("*"))
    return {p.relative_to(folder).as_posix(): p.is_file() and p.read_bytes() for p in found}


def _lines(*arguments, status=0):
    result = invoke("build", *arguments, "-s", 8, "--json")
    assert result.exit_code == status, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_a_stem_keeps_the_path_below_its_folder():
    _put("in/b.STL", "in/deep/er/a.v2.obj", "in/{folder}.ply.gz", "in/._b.stl", "in/.git/c.stl")
    _put("other/named.off")
    Path("in/notes.txt.gz").write_text("no model")
    lines = _lines("in", "other/named.off", "in/b.STL", "-o", "out/{stem}.npy")
    names = ["b", "{folder}", "deep/er/a.v2", "named"]
    assert [Path(*line["outputs"]) for line in lines] == [Path(f"out/{n}.npy") for n in names]
    assert {(line["status"], line["voxels"]) for line in lines} == {("built", SHELL)}
    assert all(np.load(f"out/{name}.npy").sum() == SHELL for name in names)


def test_by_default_trees_go_beside_their_models_and_are_no_inputs_the_next_time():
    _put("in/a.stl", "in/more/b.obj")
    taichi_svo.from_coords([[1, 2, 3]]).save(["in/a.solid.binvox", "in/alone.npz"])
    for _ in range(2):
        inputs = [Path(line["input"]).name for line in _lines("in/a.stl", "in/more", "--dag")]
        assert inputs == ["a.stl", "b.obj"] and Path("in/more/b.svdag").exists()
        results = taichi_svo.build_many("in", "in/grids/{stem}.npy", 4)
        assert [result.source.name for result in results] == ["a.stl", "alone.npz", "b.obj"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["in", "-o", "out/one.npy"], "would both be written to"),
        (["in/a.stl", "twin/a.obj", "-o", "out/{stem}.npy"], "would both be written to"),
        (["twin", "-o", "twin/more/{stem}.obj"], "is an input"),
        (["in", "-o", "out/{stem}.xyz"], "unknown output format"),
        (["in", "-o", "out/{stem}.npy", "--compact"], "--compact applies"),
        (["in", "-o", "out/"], "{stem}.octree"),
        (["in", "-l", 1], "memory limit"),
    ],
)
def test_refusals_come_before_any_work(arguments, message):
    _put("in/a.stl", "in/b.stl", "twin/a.obj", "twin/more/a.obj")
    before, result = _files(), invoke("build", *arguments)
    assert (result.exit_code, result.stderr.count(message), _files()) == (2, 1, before)


def test_options_for_meshes_leave_out_a_folders_voxel_files():
    _put("a.stl")
    taichi_svo.from_coords([[1, 2, 3]]).save("b.binvox")
    assert [line["input"] for line in _lines(".", "--solid")] == ["a.stl"]


def test_an_unknown_field_gets_a_warning():
    _put("a.stl")
    assert "{size} stays" in invoke("build", "a.stl", "-s", 4, "-o", "{size}.npy").stderr


def test_models_of_one_stem_are_told_apart():
    _put("in/a.obj", "in/a.stl", "in/more/a.ply.gz")
    refusal = invoke("build", "in").stderr
    assert "{name}" in refusal and "--include" in refusal and "Put {stem}" not in refusal
    for template, names in {
        "out/{name}.npy": ["a.obj", "a.stl", "more/a.ply.gz"],
        "out/{ext}/{stem}.npy": ["obj/a", "stl/a", "ply.gz/more/a"],
    }.items():
        written = [Path(*line["outputs"]) for line in _lines("in", "-o", template)]
        assert written == [Path(f"out/{name}.npy") for name in names]
    lines = _lines("in", "--include", "*.STL", "--include", "more/*")
    assert [Path(line["input"]).name for line in lines] == ["a.stl", "a.ply.gz"]
    assert "match *.fbx" in _lines("in", "--include", "*.fbx", status=1)[0]["error"]


def test_bad_inputs_are_reported_and_the_rest_go_on():
    _put("in/z.stl")
    Path("in/bad").mkdir()
    Path("in/bad/a.ply").write_text("ply, but no more")
    Path("empty").mkdir()
    arguments = "absent.obj", "empty", "in", "-o", "out/{stem}.octree"
    lines = _lines(*arguments, status=1)
    assert [line["status"] for line in lines] == ["failed", "failed", "built", "failed"]
    assert all(line["input"] in line["error"] for line in lines if line["status"] == "failed")
    assert {name.partition(".")[0] for name in _files("out")} == {"z"}
    told = invoke("build", *arguments, "-s", 8, "--skip-existing")
    assert told.stderr.count("Error: ") == 3 and "0 built, 3 failed, 1 skipped" in told.stderr


def test_a_single_file_prints_as_it_does_alone():
    _put("a.stl")
    (plain,), (filled,) = _lines("a.stl"), _lines("a.stl", "-o", "out/{stem}.octree")
    assert plain.keys() == filled.keys() and "input" not in plain and "voxelize" in plain["stages"]
    assert _lines("a.stl", "--skip-existing")[0]["status"] == "skipped"


def test_an_input_is_skipped_only_if_all_its_outputs_are_there():
    _put("a.stl", "b.stl")
    for name in ("a.npy", "a.vox", "b.npy", ".a.npy.lock"):
        Path(name).write_text("earlier")
    Path(".a.npy.partial").mkdir()  # as after a kill, just after publishing
    lines = _lines("a.stl", "b.stl", "-o", "{stem}.npy", "-o", "{stem}.vox", "--skip-existing")
    assert [line["status"] for line in lines] == ["skipped", "built"]
    assert (Path("a.npy").read_text(), np.load("b.npy").sum()) == ("earlier", SHELL)
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("backend", ["cpu-saved"], indirect=True)
def test_a_killed_batch_resumes_to_the_same_files(backend):
    Path("in").mkdir()
    for number in range(24):
        data = blob(3).apply_scale((1, 1, 1 + number / 10)).export(file_type="ply")
        Path(f"in/{number:02}.ply.gz").write_bytes(gzip.compress(data))
    command = [*TAICHI_SVO, "build", "in", "-s", "128", "--dag", "--skip-existing", "-q", "-o"]
    run(*command, "whole/{stem}.octree")
    for number in (3, 9, 15):
        with subprocess.Popen([*command, "resumed/{stem}.octree"]) as process:
            wait_until(Path(f"resumed/{number:02}.octree").exists)
            process.kill()
        assert process.returncode and not Path("resumed/23.svdag").exists()
    run(*command, "resumed/{stem}.octree")
    assert _files("resumed") == _files("whole")


@pytest.mark.parametrize("backend", ["cpu-saved"], indirect=True)
def test_an_interruption_ends_the_builds_that_run_side_by_side(backend):
    _put(*(f"in/{number}.stl" for number in range(20)))
    command = [*TAICHI_SVO, "build", "in", "-s", "32768", "-o", "out/{stem}.svdag"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        wait_until(Path("out/.1.svdag.partial").exists)
        process.terminate()
    assert process.returncode == 143 and not Path("out").exists()


@pytest.mark.parametrize("backend", ["cpu-saved"], indirect=True)
def test_a_model_that_needs_all_the_memory_is_built_alone(backend, monkeypatch):
    monkeypatch.setattr("taichi_svo.api.batch_local._LEAST_MEGABYTES", 16)
    monkeypatch.setattr("taichi_svo.api.batch_local.ALLOWANCE_MEGABYTES", 0)
    _put("a.stl", "b.stl")
    with pytest.raises(taichi_svo.OutputError, match="memory limit"):
        taichi_svo.build("a.stl", 56, "alone.glb", memory_limit=16)
    results = taichi_svo.build_many(["a.stl", "b.stl"], "{stem}.glb", 56, memory_limit=32)
    assert [result.status for result in results] == ["built"] * 2


@pytest.mark.parametrize("backend", ["cpu-saved"], indirect=True)
def test_taichi_may_start_while_models_are_built_side_by_side(backend, monkeypatch):
    _put(*(f"in/{number}.stl" for number in range(30)))
    monkeypatch.delenv("TAICHI_SVO_AOT")
    program = """
import taichi_svo
results = taichi_svo.build_many("in", grid_size=8)
next(results).tree.to_device()
print(*{result.error or result.tree.voxel_count for result in results})
"""
    assert run_python(program).stdout == f"{SHELL}\n"


def test_one_bar_covers_the_set():
    _put("a.stl", "b.stl")
    calls = []
    results = list(taichi_svo.build_many(".", None, 8, progress=lambda *call: calls.append(call)))
    assert calls == [("models", 0), ("models", 0.5), ("models", 1)]
    assert [result.tree.to_dense().sum() for result in results] == [SHELL] * 2


@pytest.mark.parametrize("sources", ["a.stl", "."])
def test_a_callbacks_exception_is_no_bad_input(sources):
    _put("a.stl", "b.stl")
    with pytest.raises(ZeroDivisionError):
        list(taichi_svo.build_many(sources, progress=lambda stage, share: 1 / 0))


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_results_hold_no_files_open():
    _put(*(f"in/{number}.stl" for number in range(30)))
    taichi_svo.build("in/0.stl", 8, "warm.octree")
    before = len(os.listdir("/proc/self/fd"))
    results = list(taichi_svo.build_many("in", "out/{stem}.octree", 8))
    assert len(results) == 30 and len(os.listdir("/proc/self/fd")) <= before
