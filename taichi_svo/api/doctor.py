"""`doctor`: try each back end, in a process of its own because a bad driver may crash."""

import json
import os
import platform
import subprocess
import sys
from importlib.metadata import version

from taichi_svo import __version__
from taichi_svo.core.arguments import ARCHS
from taichi_svo.core.errors import BackendError
from taichi_svo.runtime.children import python_command

_TIMEOUT_SECONDS = 600
_SETTINGS = ("TI_", "TAICHI_SVO_", "CUDA_VISIBLE_DEVICES", "VK_", "LD_LIBRARY_PATH")


def doctor() -> dict[str, dict[str, str]]:
    """Run the whole self-check on each back end, and gather what a bug report needs.

    Returns:
        For each back end: its ``status`` (``ok``, ``missing`` or ``broken``), a ``detail``, the
        ``device`` and ``driver``, the checks that it ``passed``, and the ``system``, ``versions``
        and ``settings`` from the environment that it ran with.
    """
    packages = (f"{name} {version(name)}" for name in ("taichi", "numpy", "trimesh"))
    common = {
        "system": platform.platform(),
        "versions": ", ".join(
            [f"taichi-svo {__version__}", f"Python {platform.python_version()}", *packages]
        ),
        "settings": " ".join(
            f"{k}={v}" for k, v in sorted(os.environ.items()) if k.startswith(_SETTINGS)
        ),
    }
    return {arch: _examine(arch) | common for arch in ARCHS}


def _examine(arch: str) -> dict[str, str]:
    """Check a back end in a child process, which reports each step in case it then crashes."""
    command = [*python_command(__name__, "_report"), arch]
    try:
        result = subprocess.run(command, capture_output=True, timeout=_TIMEOUT_SECONDS)
        last_words = ["", *result.stderr.decode(errors="replace").splitlines()][-1]
        output, end = result.stdout, f"crashed with status {result.returncode}. {last_words}"
    except subprocess.TimeoutExpired as error:
        output, end = error.stdout or b"", f"ran over {_TIMEOUT_SECONDS} s."
    findings = {"status": "broken", "detail": f"The self-check {end}".strip()}
    findings |= dict.fromkeys(("device", "driver", "passed"), "")
    for line in output.splitlines():
        findings |= json.loads(line) if line.startswith(b'{"') else {}
    return findings


def _report() -> None:
    from taichi_svo.runtime.identity import identity_of
    from taichi_svo.runtime.start import start, why_missing
    from taichi_svo.self_check.run import FAMILIES, check

    def say(**facts: str) -> None:
        sys.stdout.write(f"\n{json.dumps(facts)}\n")
        sys.stdout.flush()

    arch = sys.argv[1]
    if reason := why_missing(arch):
        return say(status="missing", detail=f"{reason[0].upper()}{reason[1:]}.")
    say(**identity_of(arch)._asdict())
    try:
        with start(arch).in_use() as device:
            for count, family in enumerate(FAMILIES, 1):
                check(device, [family])
                say(passed=", ".join(list(FAMILIES)[:count]))
    except BackendError as error:
        return say(status="broken", detail=str(error))
    store = "sparse SNodes" if device.sparse else "the portable store"
    say(status="ok", detail=f"Computes correctly, with {store}.")
