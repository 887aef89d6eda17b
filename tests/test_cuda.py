"""CUDA's own troubles, on the stand-in driver. Each test runs in a process that finds it."""

import json
import re
import shutil
import sys
from functools import cache
from pathlib import Path

import cuda_stand_in
import pytest
from support.commands import TAICHI_SVO, run, run_python
from support.models import blob, box, contents
from support.requirements import absent

import taichi_svo
from taichi_svo.runtime import cuda

pytestmark = pytest.mark.parametrize("backend", ["cuda"], indirect=True)
SHELL = 16**3 - 14**3
BUILD = [*TAICHI_SVO, "build", "cube.stl", "-s", 16, "--json"]


@pytest.fixture(autouse=True)
def _on_the_stand_in(backend, _runtime, monkeypatch):
    monkeypatch.setenv("TAICHI_SVO_GPU_SECONDS", "0")  # Or the CPU would take such small builds.
    if cuda.identity()[0] != "stand-in":
        absent("stand-in", "these faults are made with the stand-in driver: run make test-cuda")
    box((0, 0, 0), (1, 1, 1)).export("cube.stl")


def _falls_back(reason, **variables):
    result = run(*BUILD, env=cuda_stand_in.environment(**variables))
    assert (json.loads(result.stdout)["arch"], json.loads(result.stdout)["voxels"]) == (
        "cpu",
        SHELL,
    )
    notices = [line for line in result.stderr.splitlines() if "Compiling" not in line]
    assert len(notices) == 1 and notices[0].startswith("Using the CPU") and reason in notices[0]


def test_auto_takes_cuda():
    assert json.loads(run(*BUILD).stdout)["arch"] == "cuda"


def test_auto_leaves_to_the_cpu_what_ends_before_cuda_has_started(monkeypatch):
    monkeypatch.delenv("TAICHI_SVO_GPU_SECONDS")
    tiny = run(*BUILD, env=cuda_stand_in.environment(STAND_IN_INIT_ERROR="100"))
    assert json.loads(tiny.stdout)["arch"] == "cpu" and "CUDA" not in tiny.stderr
    assert json.loads(run(*BUILD, "--arch", "cuda").stdout)["arch"] == "cuda"
    Path("speck.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 1\nf 1 2 3\n")
    large = "speck.obj", "-s", 8192, "--bounds", "0,0,0,999,999,999", "--json"
    assert json.loads(run(*TAICHI_SVO, "build", *large).stdout)["arch"] == "cuda"


@pytest.mark.parametrize("fault", [{"STAND_IN_INIT_ERROR": "100"}, {"CUDA_VISIBLE_DEVICES": ""}])
def test_a_driver_without_a_device(fault):
    _falls_back("CUDA_ERROR_NO_DEVICE", **fault)
    named = run(*BUILD, "--arch", "cuda", status=1, env=cuda_stand_in.environment(**fault))
    assert named.stderr.count("\n") == 1 and "CUDA_ERROR_NO_DEVICE" in named.stderr


def test_a_driver_that_loses_atomics():
    _falls_back("computes wrongly", STAND_IN_RACES="1")


@pytest.mark.parametrize("family", ["shading", "bands", "DAG"])
def test_each_family_with_atomics_notices_their_loss(family):
    program = f"""
from taichi_svo.runtime.start import start
from taichi_svo.self_check.run import fault_of
print(fault_of(start("cuda"), {family!r}) is not None)
"""
    assert run_python(program, env=cuda_stand_in.environment(STAND_IN_RACES="1")).stdout == "True\n"


@pytest.mark.parametrize(
    ("code", "name", "saved"),
    [("700", "ILLEGAL_ADDRESS", ""), ("702", "LAUNCH_TIMEOUT", "0")],
    ids=["with saved kernels", "without"],
)
@pytest.mark.parametrize("in_the_self_check", [False, True])
def test_a_fault_that_fails_every_later_call(code, name, saved, in_the_self_check):
    run(*BUILD)  # This passes the self-check, which is then remembered for the usual version.
    fault = {"STAND_IN_FAULTY_KERNEL": "extract_bricks", "STAND_IN_FAULT": code}
    fault |= {"STAND_IN_VERSION": "12999"} if in_the_self_check else {}
    _falls_back(name, TAICHI_SVO_AOT=saved, **fault)
    named = run(*BUILD, "--arch", "cuda", status=1, env=cuda_stand_in.environment(**fault))
    assert named.stderr.count("\n") == 1 and name in named.stderr


def test_a_program_goes_on_after_a_fault_and_ends_well():
    program = """
import taichi_svo
for _ in range(2):
    tree = taichi_svo.build("cube.stl", 16)
    print(tree.arch, tree.voxel_count, tree.contains([0, 0, 0]))
try:
    tree.to_device()
except taichi_svo.BackendError as error:
    print(error)
"""
    result = run_python(program, env=cuda_stand_in.environment(STAND_IN_FAULTY_KERNEL="mark_"))
    *builds, refusal = filter(None, result.stdout.splitlines())
    assert builds == [f"cpu {SHELL} True"] * 2 and "new one" in refusal and not result.stderr


def test_a_wild_address_is_the_devices_fault():
    program = """
import numpy as np
from taichi_svo import BackendError
from taichi_svo.runtime import kernels
from taichi_svo.runtime.start import start
try:
    with start("cuda").in_use() as device:
        values, sums = device.empty(4, np.int32), device.empty(4, np.int32)
        device.launch(kernels.exclusive_scan, values, 1, sums, 2**31 - 1)
except BackendError as error:
    print(error)
"""
    assert "ILLEGAL_ADDRESS" in run_python(program).stdout


def test_the_doctor_reports_a_fault(monkeypatch):
    monkeypatch.setattr("taichi_svo.api.doctor.ARCHS", ["cuda"])
    monkeypatch.setenv("STAND_IN_FAULTY_KERNEL", "mark_")
    found = taichi_svo.doctor()["cuda"]
    assert found["status"] == "broken" and "ILLEGAL_ADDRESS" in found["detail"]


def test_a_device_without_enough_memory():
    _falls_back("OUT_OF_MEMORY", STAND_IN_MEMORY="100")


def test_a_device_that_runs_out_in_mid_build():
    program = """
import os, taichi_svo
def shrink(stage, share):
    if stage == "voxelize":
        os.environ["STAND_IN_MEMORY"] = "0"
tree = taichi_svo.build("cube.stl", 16, "t.octree", progress=shrink)
print(tree.arch, tree.voxel_count)
"""
    result = run_python(program)
    assert (result.stdout.strip(), result.stderr) == (f"cpu {SHELL}", "")  # Taichi adds empty lines


def test_a_driver_under_its_versioned_name_alone():
    Path("lib").mkdir()
    shutil.copy(cuda_stand_in.library_folder() / "libcuda.so", "lib/libcuda.so.1")
    _falls_back("link that name", LD_LIBRARY_PATH=str(Path("lib").absolute()))


def test_a_driver_without_memory_pools():
    facts = json.loads(run(*BUILD, env=cuda_stand_in.environment(STAND_IN_POOLS="0")).stdout)
    assert (facts["arch"], facts["voxels"]) == ("cuda", SHELL)


@pytest.mark.parametrize("first_on_the_main_thread", [False, True])
def test_builds_on_other_threads(first_on_the_main_thread):
    program = f"""
from concurrent.futures import ThreadPoolExecutor
import taichi_svo
def build():
    tree = taichi_svo.build("cube.stl", 16, arch="cuda")
    return tree if tree.contains([0, 0, 0]) else None
trees = [build() for _ in range({first_on_the_main_thread})]
for _ in range(2):
    with ThreadPoolExecutor(1) as thread:
        trees.append(thread.submit(build).result())
print(*{{tree.voxel_count for tree in trees}})
"""
    result = run_python(program)
    assert (result.stdout, result.stderr) == (f"{SHELL}\n", "")


def test_a_pass_is_remembered_for_its_driver_alone():
    program = """
import taichi_svo
from taichi_svo.self_check import run
check = run.check
run.check = lambda device, families: print(*families) or check(device, families)
taichi_svo.build("cube.stl", 4, arch="cuda")
"""
    version = str(14_000 + 10 * (hash(Path.cwd()) % 10**6))
    outputs = [
        run_python(program, env=cuda_stand_in.environment(STAND_IN_VERSION=version))
        for _ in range(2)
    ]
    assert [result.stdout for result in outputs] == ["surface\n", ""]


def test_a_local_cluster_has_one_worker_for_the_gpu(backend):
    program = """
import sys, taichi_svo
from taichi_svo.cluster.connection import Cluster
workers = Cluster.workers
Cluster.workers = lambda self: print(len(workers(self))) or workers(self)
if __name__ == "__main__":
    options = {"dag": True, "levels": True, "scheduler": "local"}
    print(taichi_svo.build("rod.ply", 1024, "remote.octree", **options).arch)
"""
    blob().apply_scale((1, 0.04, 0.06)).export("rod.ply")
    assert set(run_python(program).stdout.split()) == {"1", "cuda"}
    taichi_svo.build("rod.ply", 1024, "local.octree", dag=True, levels=True, arch=backend)
    assert contents("remote") == contents("local")


EVERY_KERNEL = """
import taichi_svo, trimesh
from support.gltf import CASES
from taichi_svo.voxelize import settings
settings.LEAST_FOR_SHORT_PATH = 0
ball = trimesh.creation.icosphere(1)
taichi_svo.build(ball.copy().apply_scale((1, 0.01, 0.01)), 600, "t.octree", levels=True, dag=True)
tree = taichi_svo.build(ball, 16, rule="center", bounds=(0, 0, 0, 1, 1, 1))
taichi_svo.build(CASES / "alpha_mask.gltf", 8, cutouts=True)
tree.contains([0, 0, 0]), tree.raycast([0, 0, 5], [0, 0, -1])
for method in ("tree", "frustum"):
    taichi_svo.render(tree, size=(8, 8), method=method)
tree.save("t.ssvdag")
taichi_svo.render(taichi_svo.distance_field(ball, 8, band=1, solid=True), size=(8, 8))
"""


@pytest.fixture
def modules(tmp_path_factory):
    return _modules(tmp_path_factory.getbasetemp() / "ptx")


@cache
def _modules(folder):
    """The PTX of the kernels of all commands."""
    folder.mkdir()
    (folder / "program.py").write_text(EVERY_KERNEL)
    variables = {"STAND_IN_PTX": str(folder), "PYTHONPATH": str(Path(__file__).parent)}
    run(sys.executable, "program.py", cwd=folder, env=cuda_stand_in.environment(**variables))
    return {
        re.search(r"\.entry (\w+)", path.read_text())[1] + path.stem: path
        for path in folder.glob("*.ptx")
    }


def test_no_launch_both_activates_blocks_and_writes_to_them(modules):
    """Activating takes a lock, by an exchange."""
    marking = [path.read_text() for name, path in modules.items() if name.startswith("mark_")]
    assert sum("atom.or.b64" in text for text in marking) == 2
    assert not any("atom.exch" in text for text in marking)


@pytest.mark.parametrize("gpu", ["sm_86", "sm_120"])
def test_every_kernel_assembles_without_spills(modules, gpu):
    if not shutil.which("ptxas"):
        absent("ptxas", "NVIDIA's assembler ptxas is not installed")
    assert len(modules) > 25
    for name, path in modules.items():
        report = run("ptxas", "-v", f"-arch={gpu}", path, "-o", "kernel.cubin").stderr
        # These two do a rasterizer's work and more, and keep a few values on the stack.
        allowed = 64 if name.startswith(("claim_opaque", "mark_centres")) else 0
        assert max(map(int, re.findall(r"(\d+) bytes spill", report))) <= allowed, name
