"""Taichi itself, imported quietly, and those of its private names that we use.

They are why Taichi is held to version 1.7.
"""

import inspect
import os
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def environment(name: str, value: str | None) -> Iterator[None]:
    """Set or unset an environment variable for the length of a block."""
    previous = os.environ.pop(name, None)
    if value is not None:
        os.environ[name] = value
    try:
        yield
    finally:
        os.environ.pop(name, None)
        if previous is not None:
            os.environ[name] = previous


# Each of Taichi's decorators asks `inspect` for the module of importlib's frames. That is a vain
# search through all modules, and a quarter of the import's time, unless the answer is cached.
for _name in ("importlib._bootstrap", "importlib._bootstrap_external"):
    getattr(inspect, "modulesbyfile", {}).setdefault(f"<frozen {_name}>", _name)

with (
    environment("ENABLE_TAICHI_HEADER_PRINT", "0"),
    # Otherwise Taichi announces that it has found a notebook.
    environment("TI_LOG_LEVEL", os.environ.get("TI_LOG_LEVEL") or "warn"),
):
    import taichi
    from taichi.lang import impl
    from taichi.lang.ast.ast_transformer_utils import ASTTransformerContext
    from taichi.lang.misc import is_arch_supported
    from taichi.lang.util import to_taichi_type

__all__ = ["ASTTransformerContext", "impl", "is_arch_supported", "taichi", "to_taichi_type"]
