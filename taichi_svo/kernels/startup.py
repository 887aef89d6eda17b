"""Shortcuts through Taichi's Python side, which otherwise takes most of a small build.

Taichi reads a kernel's source again in every process, even when its cache holds the result.
"""

import inspect
import linecache
from collections.abc import Callable
from functools import cache
from typing import Any


def name_the_import_machinery() -> None:
    """Each Taichi decorator asks `inspect` for the module of importlib's frames, in vain.

    That is a search through all modules, unless the answer is in this cache.
    """
    for module in ("importlib._bootstrap", "importlib._bootstrap_external"):
        getattr(inspect, "modulesbyfile", {}).setdefault(f"<frozen {module}>", module)


@cache
def source_lines(function: Callable[..., Any]) -> tuple[list[str], int]:
    """`inspect.getsourcelines`, remembered. Our own tidy source needs no tokenizer."""
    code = function.__code__
    lines = linecache.getlines(code.co_filename, function.__globals__)[code.co_firstlineno - 1 :]
    if not lines or not function.__module__.startswith(__package__):
        return inspect.getsourcelines(function)
    margin = len(lines[0]) - len(lines[0].lstrip())
    start = next(n for n, line in enumerate(lines) if line.startswith("def ", margin))
    after = (n for n, line in enumerate(lines) if n > start and line[: margin + 1].strip(" )\n"))
    return lines[: next(after, len(lines))], code.co_firstlineno


def position(context: Any, node: Any) -> str:
    """Where a syntax node stands. Taichi word-wraps an excerpt for each, in case of an error."""
    return f"{context.func.func.__name__}, line {node.lineno + context.lineno_offset}: "
