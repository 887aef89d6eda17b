"""Imports point one way."""

import ast
from graphlib import TopologicalSorter

from support.samples import ROOT

import taichi_svo

# A package may import from the lines above its own.
LAYERS = [
    {"core"},
    {"storage"},
    {"runtime"},
    {"kernels"},
    {"formats"},
    {"voxelize", "octree", "dag"},
    {"operations", "proximity"},
    {"distance", "meshing"},
    {"pipeline"},
    {"cluster", "query"},
    {"rendering", "self_check"},
    {"api"},
]


def _running(node):
    """Like `ast.walk`, but it passes over what is for type checkers alone."""
    if not (isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING"):
        yield node
        for child in ast.iter_child_nodes(node):
            yield from _running(child)


def _imports(path, walk=ast.walk):
    for node in walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def _rank(package):
    return next((rank for rank, names in enumerate(LAYERS) if package in names), -1)


def test_the_library():
    library = ROOT / "taichi_svo"
    assert {path.parent.name for path in library.glob("*/__init__.py")} == set().union(*LAYERS)
    for path in set(library.rglob("*.py")) - {library / "__init__.py"}:
        own = path.relative_to(library).parts[0]
        for first, second, third, *_ in (f"{name}..".split(".") for name in _imports(path)):
            assert first != "taichi" or path == library / "runtime" / "internals.py", path
            assert (second, third) != ("runtime", "internals") or own == "runtime", path
            if first == "taichi_svo" and second != own and _rank(second) >= 0:
                assert _rank(second) < _rank(own), (path, second)


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "taichi_svo").rglob("*.py")
        if path.name != "__init__.py"
    }
    needs = {
        module: {
            name if name in paths else name.rpartition(".")[0] for name in _imports(path, _running)
        }
        for module, path in paths.items()
    }
    assert set(TopologicalSorter(needs).static_order()) >= set(paths)


def test_the_commands_use_public_names_only():
    for path in (ROOT / "cli").glob("*.py"):
        assert not any(name.startswith("taichi_svo.") for name in _imports(path)), path
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "taichi_svo":
                assert node.attr in [*taichi_svo.__all__, "__version__"], path
