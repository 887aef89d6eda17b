"""Imports point one way."""

import ast

from support.samples import ROOT

import taichi_svo

# A package may import from the lines above its own. Top-level modules come before all of them.
LAYERS = [
    {"storage"},
    {"formats", "kernels"},
    {"backend"},
    {"aot", "voxelize", "octree", "dag"},
    {"pipeline"},
    {"cluster", "distance", "query"},
    {"rendering"},
    {"api"},
]


def _imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def _rank(package):
    return next((rank for rank, names in enumerate(LAYERS) if package in names), -1)


def test_the_library():
    library = ROOT / "taichi_svo"
    for path in set(library.rglob("*.py")) - {library / "__init__.py"}:
        own = path.relative_to(library).parts[0]
        for first, second, *_ in (f"{name}.".split(".") for name in _imports(path)):
            assert first != "taichi" or path.name == "runtime.py", path
            if first == "taichi_svo" and second != own and _rank(second) >= 0:
                assert _rank(second) < _rank(own), (path, second)


def test_the_commands_use_public_names_only():
    for path in (ROOT / "cli").glob("*.py"):
        assert not any(name.startswith("taichi_svo.") for name in _imports(path)), path
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "taichi_svo":
                assert node.attr in [*taichi_svo.__all__, "__version__"], path
