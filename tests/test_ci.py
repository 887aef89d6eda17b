"""What .ci/run demands of a clone."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from support.commands import run
from support.samples import ROOT


@pytest.mark.skipif(sys.platform != "linux", reason="it is a script for Debian and Ubuntu")
@pytest.mark.parametrize("has_samples", [False, True])
def test_samples_are_required_only_where_they_can_be(has_samples):
    shutil.copytree(ROOT / ".ci", "clone/.ci")
    for step in ("system-packages", "installs", "lowest"):
        Path("clone/.ci", step).write_text("")
    Path("shared" if has_samples else "other").mkdir()
    Path("bin").mkdir()
    for name, program in {"make": 'echo "$TAICHI_SVO_REQUIRE"', "sudo": '"$@"'}.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{program}\n")
        Path("bin", name).chmod(0o755)
    environment = {"PATH": f"{Path('bin').absolute()}:{os.environ['PATH']}"}
    required = run("bash", "clone/.ci/run", env=environment).stdout.split()[0].split(",")
    assert "vulkan" in required and ("samples" in required) == has_samples
