"""Whatever goes wrong, earlier outputs stay whole and nothing is left behind."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support.commands import TAICHI_SVO, run, wait_until
from support.models import blob, box, contents, folder_contents

import taichi_svo

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
LONG_BUILD = [*TAICHI_SVO, "build", "m.ply", "-s", "2048", "-l", "16", "--dag", "--arch", "cpu"]


@pytest.fixture
def earlier():
    blob().export("m.ply")
    taichi_svo.build("m.ply", 16, "m.octree", dag=True)
    return folder_contents()


@pytest.fixture
def long_build(earlier):
    """A build that has begun to write."""
    # A background job ignores Ctrl-C, and a child would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(LONG_BUILD, stderr=subprocess.PIPE, text=True) as process:
        signal.signal(signal.SIGINT, previous)
        wait_until(lambda: any(f.stat().st_size for f in Path().glob(".*/*/m.octreenodes")))
        yield process
        process.kill()


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_interruption(earlier, long_build, name):
    long_build.send_signal(getattr(signal, name))
    assert long_build.communicate()[1].endswith("Interrupted.\n")
    assert long_build.returncode == 128 + getattr(signal, name)
    assert folder_contents() == earlier


def test_the_next_run_clears_what_a_killed_one_left(earlier, long_build):
    long_build.kill()
    long_build.wait()
    assert earlier.items() < folder_contents().items()
    taichi_svo.build("m.ply", 16, "m.octree", dag=True)
    assert folder_contents() == earlier


def test_a_second_build_to_the_same_output_is_refused(long_build):
    with pytest.raises(taichi_svo.OutputError, match="another run"):
        taichi_svo.build("m.ply", 8, "m.octree")
    assert long_build.poll() is None


def test_no_moment_of_publishing_shows_a_mixed_set(earlier, monkeypatch, tmp_path_factory):
    """The folder before each rename is what a SIGKILL at that moment would leave."""
    old, moments, replace = contents("m"), [], os.replace

    def snapshot_then_replace(source, destination):
        moments.append(shutil.copytree(".", tmp_path_factory.mktemp("moment") / "folder"))
        replace(source, destination)

    monkeypatch.setattr(os, "replace", snapshot_then_replace)
    taichi_svo.build("m.ply", 32, "m.octree", dag=True, geometry_only=True)
    new = contents("m")
    assert len(moments) > 10
    for found in (contents(folder / "m") for folder in moments):
        for main in {".octree", ".svdag"} & set(found):
            sets = [{k: v for k, v in s.items() if k.startswith(main)} for s in (found, old, new)]
            assert sets[0] in sets[1:]


@pytest.mark.parametrize("failing", [0, 3, 6, 12])
def test_a_failed_rename_is_undone(earlier, monkeypatch, failing):
    calls, replace = iter(range(100)), os.replace

    def unreliable(source, destination):
        if next(calls) == failing:
            raise OSError(errno.EIO, "Input/output error")
        replace(source, destination)

    monkeypatch.setattr(os, "replace", unreliable)
    with pytest.raises(taichi_svo.OutputError):
        taichi_svo.build("m.ply", 32, "m.octree", dag=True)
    assert folder_contents() == earlier


@posix_only
@pytest.mark.parametrize("output", ["m.octree", "m.svdag"])
def test_a_disk_that_fills(earlier, output):
    import resource

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4 << 20, 4 << 20))

    command = [*TAICHI_SVO, "build", "m.ply", "-s", 512, "-o", output, "-q"]
    message = run(*command, status=1, preexec_fn=limit_files).stderr
    assert message.startswith(f"Error: {output}: cannot be written")
    assert folder_contents() == earlier


def test_an_unwritable_folder(earlier, monkeypatch):
    def refuse(path, *_):
        raise PermissionError(errno.EACCES, "Permission denied", path)

    with monkeypatch.context() as patch, pytest.raises(taichi_svo.OutputError, match="denied"):
        patch.setattr(os, "open", refuse)  # since root may write anywhere
        taichi_svo.build("m.ply", 32, "m.octree")
    with pytest.raises(taichi_svo.OutputError, match="does not exist"):
        taichi_svo.build("m.ply", 32, "absent/m.octree")
    assert folder_contents() == earlier


def test_a_failing_callback_spoils_neither_files_nor_the_next_build(earlier):
    def fail(stage, fraction):
        if stage == "voxelize" and fraction > 0.3:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        taichi_svo.build("m.ply", 1024, "m.octree", progress=fail)
    assert folder_contents() == earlier
    taichi_svo.build("m.ply", 16, "m.octree", dag=True)
    assert folder_contents() == earlier


@pytest.mark.skipif(sys.platform == "win32", reason="links need privileges there")
def test_an_output_never_replaces_its_input(earlier):
    Path("link.ply").symlink_to("m.ply")
    taichi_svo.convert("m.ply")
    before = folder_contents()
    for attempt in (
        lambda: taichi_svo.build("m.ply", 8, "./m.ply"),
        lambda: taichi_svo.build("link.ply", 8, "m.ply"),
        lambda: taichi_svo.build("m.ply", 8).save("m.ply"),
        lambda: taichi_svo.load("m.octree").save("m.OCTREE"),
        lambda: taichi_svo.convert("m.tri"),
    ):
        with pytest.raises(taichi_svo.OutputError, match="also an input"):
            attempt()
    assert folder_contents() == before


def test_an_output_too_large_for_the_disk_is_refused_at_once():
    with pytest.raises(taichi_svo.OutputError, match=r"about .* TB.*huge\.svdag"):
        taichi_svo.build(box((0, 0, 0), (1, 1, 1)), 2**21, "huge.octree")
    assert not folder_contents()


def test_a_tree_notices_that_its_files_were_replaced(earlier):
    tree = taichi_svo.load("m.octree")
    taichi_svo.build("m.ply", 32, "m.octree")
    with pytest.raises(taichi_svo.InputError, match="changed"):
        tree.coords()


def test_an_extension_in_capitals_does_not_take_anothers_companions(earlier):
    if Path("M.PLY").exists():
        pytest.skip("this file system ignores letter case")
    for name in ("m.OCTREE", "m.SVDAG"):
        with pytest.raises(taichi_svo.OutputError, match="would share files"):
            taichi_svo.build("m.ply", 8, name)
    assert folder_contents() == earlier
