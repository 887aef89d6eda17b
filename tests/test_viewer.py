"""The viewer, driven in a real window."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from PIL import ImageGrab
from support.commands import TAICHI_SVO, run, wait_until
from support.models import blob
from support.requirements import absent

import taichi_svo

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="drives an X server")


@pytest.fixture
def display(monkeypatch):
    if not (shutil.which("Xvfb") and shutil.which("xdotool")):
        absent("display", "needs Xvfb and xdotool")
    command = ["Xvfb", "-displayfd", "1", "-screen", "0", "322x242x24", "-nolisten", "tcp"]
    command.append("-noreset")  # or it refuses clients for a moment after each screenshot
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        monkeypatch.setenv("DISPLAY", ":" + server.stdout.readline().strip())
        yield
        server.terminate()


def _shows(tree, **camera):
    expected = taichi_svo.render(
        tree, size=(320, 240), samples=16, camera=taichi_svo.Camera(**camera)
    )

    def matches():
        screen = np.asarray(ImageGrab.grab(xdisplay=os.environ["DISPLAY"]), int)
        return np.abs(screen[1:-1, 1:-1] - expected.pixels).mean() < 1

    return wait_until(matches, 90)


def test_orbit_zoom_reset_and_quit(display):
    tree = taichi_svo.build(blob(), 64, "t.svdag")
    with subprocess.Popen([*TAICHI_SVO, "view", "t.svdag", "--size", "320x240"]) as viewer:
        try:
            assert _shows(tree)
            run(
                "xdotool", "mousemove", 160, 120, "mousedown", 1, "mousemove", 96, 136, "mouseup", 1
            )
            assert _shows(tree, azimuth=90, elevation=40)
            run("xdotool", "click", 4, "key", "w", "key", "Left")
            assert _shows(tree, azimuth=100, elevation=40, zoom=1.44)
            run("xdotool", "key", "r")
            assert _shows(tree)
            run("xdotool", "key", "q")
            assert viewer.wait(60) == 0
        finally:
            viewer.kill()


@pytest.mark.slow
def test_a_tree_too_large_for_memory_is_refined_at_rest(display):
    assert taichi_svo.build(blob(), 700, "t.svdag").voxel_count * 8 > 8 << 20  # half the limit
    tree = taichi_svo.load("t.svdag", memory_limit=16)
    command = [*TAICHI_SVO, "view", "t.svdag", "--size", "320x240", "-l", "16"]
    with subprocess.Popen(command) as viewer:
        try:
            assert _shows(tree)
            run("xdotool", "mousemove", 160, 120, "key", "w", "key", "Left")
            assert _shows(tree, azimuth=40, zoom=1.2)
        finally:
            viewer.kill()


@pytest.mark.parametrize("address", ["", "no such display"])
def test_without_a_display(monkeypatch, address):
    taichi_svo.build(blob(1), 8, "t.svdag")
    monkeypatch.setenv("DISPLAY", address)
    message = run(*TAICHI_SVO, "view", "t.svdag", status=1).stderr
    assert "no display" in message and "taichi-svo render" in message and "Traceback" not in message
