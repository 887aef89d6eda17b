"""Start this interpreter again, for work that must not happen in this process."""

import os
import sys


def can_start_python() -> bool:
    """Return whether the executable is Python, which it is not if frozen or embedded."""
    return os.path.basename(sys.executable or "").lower().startswith("python")


def python_command(module: str, function: str) -> list[str]:
    """Return a command that calls the function, and finds modules where this process does."""
    paths = [os.fspath(entry) for entry in sys.path]
    program = f"import sys; sys.path[:] = {paths!r}; from {module} import {function}; {function}()"
    return [sys.executable, "-c", program]
