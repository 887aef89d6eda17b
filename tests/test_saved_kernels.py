"""Kernels compiled ahead of time: when they are used, and what a bad cache does."""

import marshal
import os
import shutil
import zlib
from pathlib import Path

import pytest
from support.commands import run_python

pytestmark = pytest.mark.parametrize("backend", ["cpu-saved"], indirect=True)

PRELUDE = """
import logging, sys
import taichi_svo

logging.basicConfig(level=logging.INFO)

def build():
    corners = [(x, y, z) for x in (0, 1) for y in (0, 1) for z in (0, 1)]
    floor = corners, [(0, 2, 4), (2, 6, 4)]
    assert taichi_svo.build(floor, 64, arch="cpu").voxel_count == 64 * 64
"""
REPORT = "build(); print('taichi' in sys.modules)"


def _run(program=REPORT, **variables):
    environment = {**os.environ, "TAICHI_SVO_AOT": "", "TAICHI_SVO_CACHE": "cache", **variables}
    return run_python(PRELUDE + program, env=environment)


@pytest.fixture(scope="module")
def _made(tmp_path_factory):
    return tmp_path_factory.mktemp("saved") / "cache"


@pytest.fixture
def bundle(backend, _made):
    """The voxelizer's file, in a cache of this test's own."""
    if not _made.exists():
        assert "Compiling kernels" in _run(TAICHI_SVO_CACHE=str(_made)).stderr
    (path,) = shutil.copytree(_made, Path("cache")).glob("*/aot/*/*.surface")
    return path


def test_a_warm_build_neither_compiles_nor_imports_taichi(bundle):
    result = _run()
    assert (result.stdout, result.stderr) == ("False\n", "")
    assert not list(bundle.parent.glob("unpacked*"))


@pytest.mark.parametrize("damage", ["cut", "changed"])
@pytest.mark.slow
def test_a_damaged_file_is_made_again(bundle, damage):
    data = bundle.read_bytes()
    bundle.write_bytes(data[:5000] + (b"?" + data[5001:]) * (damage == "changed"))
    result = _run()
    assert result.stdout == "False\n" and "Compiling kernels" in result.stderr
    assert not _run().stderr


@pytest.mark.parametrize(
    "variables",
    [{"TAICHI_SVO_AOT": "0"}, {"TI_DEBUG": "0"}, {"TAICHI_SVO_CACHE": "program.py/cache"}],
)
@pytest.mark.slow
def test_taichi_itself_takes_over(backend, variables):
    assert _run(**variables).stdout == "True\n"
    assert not list(Path().glob("cache/*/aot/*/*"))


def test_a_failed_compilation_is_a_warning(backend):
    result = _run(
        "from taichi_svo.runtime.saved import bundles; bundles._EXPORTER = 'absent'\n" + REPORT
    )
    assert result.stdout == "True\n" and "No module named 'absent'" in result.stderr


def test_the_host_may_start_taichi_afterwards(bundle):
    program = """
build()
import taichi as ti
ti.init(ti.cpu)
field = ti.field(ti.i32, 4)
field[2] = 7
build()
print(field[2])
"""
    assert _run(program).stdout.endswith("\n7\n")


@pytest.mark.parametrize("before", ["build()", "taichi_svo.preload('cpu')"])
def test_a_forked_child_can_build(bundle, before):
    program = f"""
import multiprocessing
{before}
child = multiprocessing.get_context("fork").Process(target=build, daemon=True)
child.start()
child.join(60)
build()
print(child.exitcode)
"""
    assert _run(program).stdout == "0\n"


def test_a_program_may_end_while_kernels_load(bundle):
    assert not _run("taichi_svo.preload('cpu')").stderr
    assert not list(bundle.parent.glob("unpacked*"))


OWN_KERNELS = """
from taichi_svo.runtime.decorators import kernel
from taichi_svo.runtime.language import F32s, Vec3, f32, i32, i64

@kernel
def scale(values: F32s, count: i32, factor: f32, shifts: Vec3) -> None:
    for i in range(count):
        values[i] *= factor
# A comment at column 0 does not end the kernel.
        values[i] += shifts[2]
"""
LAUNCH = """
import numpy as np, own
from taichi_svo.pipeline.devices import device_for
values = np.array([1, 2], np.float32)
with device_for("cpu", ["own"]) as device:
    device.launch(own.scale, values, 2, factor=0.25, shifts=(0, 0, 10))
print(values.tolist(), "taichi" in sys.modules)
"""


def test_float_arguments_and_a_changed_source(backend):
    for operator, expected in (("+=", [10.25, 10.5]), ("-=  ", [-9.75, -9.5])):
        Path("own.py").write_text(OWN_KERNELS.replace("+=", operator))
        assert _run(LAUNCH).stdout == f"{expected} False\n"


def test_an_argument_that_cannot_be_saved_is_named(backend):
    Path("own.py").write_text(OWN_KERNELS.replace("count: i32", "count: i64"))
    result = _run(LAUNCH)
    assert "scale cannot be saved: 'count' must be an i32" in result.stderr
    assert result.stdout == "[10.25, 10.5] True\n"


def test_kernels_are_kept_as_machine_code(bundle):
    if "avx2" not in Path("/proc/cpuinfo").read_text():
        pytest.skip("Machine code is kept only where there is AVX2.")
    saved = marshal.loads(bundle.read_bytes()[4:])
    kernels = [saved["files"][f"{name}.ll"] for name in saved["signatures"]]
    are_kept = {b"module asm" in kernel for kernel in kernels}
    if are_kept == {False}:
        pytest.skip("LLVM does not know this processor, or some of its features are hidden.")
    assert are_kept == {True}


@pytest.mark.slow
def test_a_file_for_another_processor_is_made_again(bundle):
    saved = marshal.loads(bundle.read_bytes()[4:])
    saved["processor"]["model"] = "another"
    data = marshal.dumps(saved)
    bundle.write_bytes(zlib.crc32(data).to_bytes(4, "little") + data)
    result = _run()
    assert result.stdout == "False\n" and "Compiling kernels" in result.stderr
    assert not _run().stderr
