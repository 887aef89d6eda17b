"""A cache that Taichi cannot use costs time, and never the result."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from support.commands import TAICHI_SVO, run, run_python

from taichi_svo.runtime import offline_cache

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's file names")
PROGRAM = """
import os, shutil, taichi_svo
print(taichi_svo.distance_field(taichi_svo.from_coords([[0, 0, 0]])).distances[1, 0, 0])
shutil.rmtree("cache")
open("cache", "w").close()
"""


@pytest.mark.parametrize(
    "setting",
    [{"TI_OFFLINE_CACHE_FILE_PATH": "a file/below"}, {"TAICHI_SVO_CACHE": os.fsdecode(b"Ren\xe9")}],
    ids=["it cannot be made", "its name is no UTF-8"],
)
def test_a_command_ends_well(setting):
    Path("a file").touch()
    np.save("one.npy", np.ones((2, 2, 2), bool))
    environment = os.environ | setting | {"TAICHI_SVO_AOT": "0"}
    result = run(*TAICHI_SVO, "distance", "one.npy", "-o", "f.npz", env=environment)
    assert "Traceback" not in result.stderr and Path("f.npz").exists()


def test_a_program_ends_well_if_the_folder_has_gone():
    environment = os.environ | {"TAICHI_SVO_CACHE": "cache", "TAICHI_SVO_AOT": "0"}
    assert run_python(PROGRAM, env=environment).stdout == "1.0\n"


@pytest.mark.parametrize(("short", "expected"), [("C:\\REN~1", "C:\\REN~1"), ("C:\\René", None)])
def test_on_windows_taichi_gets_only_plain_names(monkeypatch, short, expected):
    monkeypatch.setattr(offline_cache, "_short_name", lambda folder: short)
    assert offline_cache.narrow_name("C:\\René", "win32") == expected
    assert offline_cache.narrow_name("C:\\Rene", "win32") == "C:\\Rene"
