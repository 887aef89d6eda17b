"""Start this interpreter again, for work that must not happen in this process."""

import os
import sys


def can_start_python() -> bool:
    """A frozen program, or one that embeds Python, has another executable."""
    return os.path.basename(sys.executable or "").lower().startswith("python")


def python_command(module: str, function: str) -> list[str]:
    """A command that calls the function, and finds every module where this process finds it."""
    paths = [os.fspath(entry) for entry in sys.path]
    program = f"import sys; sys.path[:] = {paths!r}; from {module} import {function}; {function}()"
    return [sys.executable, "-c", program]
