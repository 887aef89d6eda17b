"""`doctor`: try each back end, in a process of its own because a bad driver may crash."""

import json
import subprocess
import sys
from typing import Any

from taichi_svo.core.arguments import ARCHS
from taichi_svo.core.errors import BackendError

_TIMEOUT_SECONDS = 180


def doctor() -> dict[str, dict[str, str]]:
    """For each back end, its ``status`` (``ok``, ``missing`` or ``broken``) and a ``detail``."""
    return {arch: _examine(arch) for arch in ARCHS}


def _examine(arch: str) -> dict[str, Any]:
    program = f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as d; d._report({arch!r})"
    try:
        result = subprocess.run(
            [sys.executable, "-c", program], capture_output=True, timeout=_TIMEOUT_SECONDS
        )
    except subprocess.TimeoutExpired:
        return {"status": "broken", "detail": f"The self-check ran over {_TIMEOUT_SECONDS} s."}
    for line in result.stdout.splitlines():
        if line.startswith(b'{"status"'):
            return dict(json.loads(line))
    last_words = ["", *result.stderr.decode(errors="replace").splitlines()][-1]
    detail = f"The self-check crashed with status {result.returncode}. {last_words}"
    return {"status": "broken", "detail": detail.strip()}


def _report(arch: str) -> None:
    from taichi_svo.pipeline.self_check import self_check
    from taichi_svo.runtime.start import is_available, start

    status, detail = "missing", "Taichi finds no device or driver."
    if is_available(arch):
        try:
            device = start(arch)
            self_check(device)
            store = "sparse SNodes" if device.sparse else "the portable store"
            status, detail = "ok", f"Computes correctly, with {store}."
        except BackendError as error:
            status, detail = "broken", str(error)
    sys.stdout.write("\n" + json.dumps({"status": status, "detail": detail}) + "\n")
    sys.stdout.flush()
