"""Run the commands and other programs."""

import subprocess
import sys
import time

from taichi_svo_cli.app import app
from typer.testing import CliRunner

TAICHI_SVO = [sys.executable, "-m", "taichi_svo_cli"]


def invoke(*arguments):
    """taichi-svo in this process, which is quick."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def run(*command, status=0, **options):
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=300, **options
    )
    assert result.returncode == status, result.stdout + result.stderr
    return result


def run_python(program, *arguments, **options):
    """Through a file, since Taichi reads a kernel's source."""
    with open("program.py", "w", encoding="utf-8") as file:
        file.write(program)
    return run(sys.executable, "program.py", *arguments, **options)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


def peak_megabytes(*command):
    """Resident, on Linux. A child inherits its parent's peak, so a small process starts it."""
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(run(sys.executable, "-c", measure, *command).stdout.split()[-1]) / 1024
