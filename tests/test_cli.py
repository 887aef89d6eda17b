"""The commands: their output, their exit statuses and what they import."""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from support.commands import TAICHI_SVO, invoke, run
from support.models import blob, box, contents, payload_records
from taichi_svo_cli import drop_ins

import taichi_svo


@pytest.fixture(autouse=True)
def _models(_runtime):
    box((0, 0, 0), (1, 1, 1)).export("cube.stl")
    blob(2).export("blob.ply")


def _json(*arguments):
    result = invoke(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def _imports(*arguments):
    lines = run(sys.executable, "-X", "importtime", *TAICHI_SVO[1:], *arguments).stderr.splitlines()
    return {line.split("|")[-1].strip().split(".")[0] for line in lines}


@pytest.mark.slow
def test_json_is_all_that_stdout_gets_and_a_cold_cache_is_announced(backend, monkeypatch):
    monkeypatch.setenv("TAICHI_SVO_CACHE", "cache")
    cold, warm = (
        run(*TAICHI_SVO, "build", "cube.stl", "-s", 8, "--arch", backend, "--json")
        for _ in range(2)
    )
    facts = json.loads(cold.stdout)
    assert (facts["grid_size"], facts["voxels"], facts["nodes"]) == (8, 296, 296 + 56 + 8 + 1)
    assert facts["arch"] == backend and facts["seconds"] > 0
    assert "Compiling kernels" in cold.stderr and "Compiling" not in warm.stderr
    assert set(contents("cube")) == {
        ".stl",
        ".octree",
        ".octreenodes",
        ".octreedata",
        ".octree.json",
    }


def test_flags_mirror_the_keywords():
    flags = [
        "--solid",
        "--levels",
        "--dag",
        "-c",
        "fixed",
        "--fixed-color",
        "1,0.5,0",
        "--voxel-size",
        "0.1",
        "-l",
        "64",
    ]
    result = invoke(
        "build", "blob.ply", "-o", "a.octree", "-o", "a.vox", "--bounds", "2,-3,4,4,-1,6", *flags
    )
    options = {
        "solid": True,
        "levels": True,
        "dag": True,
        "fixed_color": (1, 0.5, 0),
        "voxel_size": 0.1,
    }
    tree = taichi_svo.build(
        "blob.ply", output=["b.octree", "b.vox"], bounds=(2, -3, 4, 4, -1, 6), **options
    )
    assert contents("a") == contents("b")
    assert f"a.octree, a.vox, a.svdag: {tree.voxel_count:,} voxels" in result.stdout
    assert invoke("build", "blob.ply", "-s", 4, "-q").output == ""


def test_from_a_mesh_to_a_picture():
    assert (
        _json("convert", "cube.stl", "-r")["triangles"]
        == _json("info", "cube.tri")["triangles"]
        == 12
    )
    _json("build", "cube.tri", "-s", 16, "--solid")
    assert _json("export", "cube.octree", "cube.svdag")["nodes"] == 4
    facts = _json("info", "cube.svdag", "--verify")
    assert (facts["voxels"], facts["pointerless_octree_bytes"]) == (4096, 1 + 8 + 64 + 512)
    assert facts["bits_per_voxel"] == 8 * Path("cube.svdag").stat().st_size / 4096
    assert "nodes per level" in invoke("info", "cube.svdag").stdout
    assert _json("distance", "cube.svdag", "-o", "f.npz")["min_distance"] == -7 / 16
    facts = _json(
        "render", "f.npz", "--size", "64x48", "--up", "z", "--offset", "-0.1", "--eye", "3,3,3"
    )
    assert facts["method"] == "frustum" and Path("f.npz.png").exists()
    assert 0 < facts["pixel_level_lookups"] < facts["lookups_per_pixel"]


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("build absent.obj", 1, "absent.obj"),
        ("build cube.stl -s 0", 2, "from 1 to"),
        ("build cube.stl --payload --geometry-only", 2, "not both"),
        ("build cube.stl --bounds 1,2", 2, "6 numbers"),
        ("build cube.stl --texture absent.png", 1, "no UVs"),
        ("export cube.stl a.svdag", 1, "not a voxel file"),
        ("convert cube.stl -o a.octree", 2, ".tri"),
        ("render cube.stl --size big", 2, "1280x720"),
    ],
)
def test_errors_are_one_line(command, status, words):
    result = invoke(*command.split())
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (status, "", 1)
    assert words in result.stderr
    assert "Traceback" in invoke(*command.split(), "-v").stderr


@pytest.mark.skipif(sys.platform != "linux", reason="hides drivers in Linux's way")
def test_doctor_and_a_missing_back_end(monkeypatch):
    for variable in ("VK_ICD_FILENAMES", "VK_DRIVER_FILES"):
        monkeypatch.setenv(variable, "absent.json")
    monkeypatch.setenv("TI_ENABLE_CUDA", "0")
    findings = json.loads(run(*TAICHI_SVO, "doctor", "--json").stdout)
    statuses = [findings[arch]["status"] for arch in ("cpu", "vulkan", "metal")]
    assert statuses == ["ok", "missing", "missing"]
    assert findings["cuda"]["status"] == "missing"
    result = run(*TAICHI_SVO, "build", "cube.stl", "--arch", "vulkan", status=1)
    assert result.stderr.splitlines()[-1].startswith("Error: The vulkan back end is not available")
    assert not Path("cube.octree").exists()


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["vulkan", "cuda"], indirect=True)
def test_doctor_approves_a_back_end_that_passes_these_tests(backend, monkeypatch):
    monkeypatch.setattr("taichi_svo.api.doctor.ARCHS", [backend])
    found = taichi_svo.doctor()[backend]
    assert found["status"] == "ok" and found["device"] and found["driver"]
    assert {"shading", "solids", "DAG", "distances", "rays"} < set(found["passed"].split(", "))
    assert "taichi 1.7" in found["versions"] and "TI_SKIP_VERSION_CHECK=ON" in found["settings"]


def test_heavy_packages_are_imported_only_when_needed():
    taichi_svo.build(taichi_svo.convert("cube.stl"), 8, "t.octree", dag=True)
    for arguments in (
        ["--help"],
        ["build", "--help"],
        *(["info", n] for n in ("cube.tri", "t.octree", "t.svdag")),
    ):
        assert not _imports(*arguments) & {"taichi", "trimesh"}
    heavy = {"numpy", "trimesh", "dask", "distributed"}
    assert _imports("build", "cube.tri", "-s", 8) & heavy == {"numpy"}


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar():
    import subprocess

    ours, theirs = os.openpty()
    subprocess.run([*TAICHI_SVO, "build", "cube.stl", "-s", "8"], stderr=theirs, check=True)
    assert b"voxelize   [---" in os.read(ours, 1 << 16)


def _drop_in(monkeypatch, line):
    name, *arguments = line.split()
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    getattr(drop_ins, name)()


def test_the_original_commands(monkeypatch):
    _drop_in(monkeypatch, "tri_convert_binary -f cube.stl")
    _drop_in(monkeypatch, "tri_convert -f blob.ply -r")
    assert [Path(f"{name}.tridata").stat().st_size for name in ("cube", "blob")] == [
        12 * 36,
        320 * 84,
    ]
    _drop_in(monkeypatch, "svo_builder_binary -f blob.tri -s 64 -levels -d 20 -c normal")
    assert len(payload_records("blob64_1")) == 2
    _drop_in(monkeypatch, "svo_builder -f blob.tri -s 256 -l 8 -d 0.2 -c normal -v")
    records = payload_records("blob256_8")[1:]
    assert np.allclose(records["color"], (records["normal"] + 1) / 2, atol=1e-6)


@pytest.mark.parametrize(
    ("grid", "limit", "partitions"),
    [(1024, 2048, 1), (1024, 1024, 1), (2048, 1024, 8), (4096, 2048, 64), (128, 1, 8)],
)
def test_the_original_output_names(grid, limit, partitions):
    assert drop_ins.partition_count(grid, limit) == partitions


@pytest.mark.parametrize(
    "line", ["tri_convert -f absent.ply", "svo_builder", "svo_builder_binary -f cube.stl -s 100"]
)
def test_the_drop_ins_fail_with_a_status(monkeypatch, line):
    with pytest.raises(SystemExit) as stopped:
        _drop_in(monkeypatch, line)
    assert stopped.value.code in (1, 2)
