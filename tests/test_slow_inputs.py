"""An input that never ends holds nothing else up, and can be stopped."""

import gzip
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import psutil
import pytest
from support.commands import TAICHI_SVO, run, wait_until
from support.gltf import CASES
from support.models import box

import taichi_svo

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="it sends signals"),
    pytest.mark.parametrize("backend", ["cpu-saved"], indirect=True),
]
BUILD = [*TAICHI_SVO, "build", "in", "-s", "8", "-o", "out/{stem}.npy", "--json"]


@pytest.fixture(autouse=True)
def _a_decoder_that_hangs(backend, _runtime, monkeypatch):
    """It stands in for the FBX library, and notes its process."""
    Path("hanging").mkdir()
    Path("hanging/ufbx.py").write_text(
        "import os, time\nopen(f'decoder-{os.getpid()}', 'w').close()\ntime.sleep(280)"
    )
    monkeypatch.setenv("PYTHONPATH", str(Path("hanging").absolute()), os.pathsep)


def _models(count, slow):
    Path("in").mkdir()
    for number in range(count):
        if number in slow:
            data = (CASES / "cube.fbx").read_bytes()
            Path(f"in/{number:02}.fbx.gz").write_bytes(gzip.compress(data))
        else:
            box((0, 0, 0), (1, 1, 1)).export(f"in/{number:02}.stl")


def _decoders():
    return [int(path.name.removeprefix("decoder-")) for path in Path().glob("decoder-*")]


def _is_running(process):
    try:
        return psutil.Process(process).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextmanager
def _running(*command):
    # A shell has its background jobs ignore Ctrl-C, and their children would too.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    silent = dict.fromkeys(["stdout", "stderr"], subprocess.DEVNULL)
    with subprocess.Popen(command, preexec_fn=heed, **silent) as process:
        try:
            yield process
        finally:
            process.kill()
            for decoder in filter(_is_running, _decoders()):
                os.kill(decoder, signal.SIGKILL)


@pytest.mark.parametrize("count", [4, 40])
def test_the_others_go_on(count):
    _models(count, slow=[0])
    with _running(*BUILD):
        wait_until(lambda: len(list(Path().glob("out/*.npy"))) == count - 1, 100)


def test_the_first_ctrl_c_ends_all_builds_and_decoders():
    _models(20, slow=range(20))
    with _running(*BUILD) as process:
        wait_until(lambda: len(_decoders()) >= 2)
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 130
        wait_until(lambda: not any(map(_is_running, _decoders())), 5)
    assert not Path("out").exists()


def test_a_timeout_gives_one_input_up():
    _models(3, slow=[1])
    lines = list(map(json.loads, run(*BUILD, "--timeout", 3, status=1).stdout.splitlines()))
    assert [line["status"] for line in lines] == ["built", "failed", "built"]
    assert "01.fbx.gz: took longer than 3 s" in lines[1]["error"]
    assert sorted(os.listdir("out")) == ["00.npy", "02.npy"]
    assert _decoders() and not any(map(_is_running, _decoders()))


def test_helpers_bring_back_trees_and_warnings():
    Path("open.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 1\nf 1 2 3\n")
    box((0, 0, 0), (1, 1, 1)).export("cube.stl")
    results = taichi_svo.build_many(["cube.stl", "open.obj"], None, 8, solid=True, timeout=200)
    with pytest.warns(taichi_svo.SvoWarning, match="open edges"):
        cube, _ = results
    assert cube.tree.to_dense().all()


def test_an_archive_left_by_a_kill_is_cleared_by_the_next_run():
    _models(2, slow=[0])
    Path("scratch").mkdir()
    with _running(*BUILD, "--temp-dir", "scratch"):
        wait_until(_decoders)
        list(taichi_svo.build_many("in/01.stl", None, 8, temp_dir="scratch"))
        assert list(Path("scratch").rglob("*.fbx")), "it was in use"
    shutil.move("in/00.fbx.gz", ".")
    run(*BUILD, "--temp-dir", "scratch")
    assert not os.listdir("scratch")
