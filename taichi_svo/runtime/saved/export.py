"""Compile kernel modules into bundles. The arguments are a folder and the modules' names.

A module whose kernels take an object with fields names its class as ``SAVED_WITH``. One instance is
then built into all of them, and its ``fields`` are allocated when the module is loaded.
"""

import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from taichi_svo.runtime import start
from taichi_svo.runtime.decorators import Kernel, kernels_in
from taichi_svo.runtime.language import Buffer, Numbers, ti
from taichi_svo.runtime.program import new_aot_module
from taichi_svo.runtime.saved import bundles, c_api

# By element type and number of dimensions. Taichi's C API passes no other numbers.
_NUMBER_KINDS = {
    ("i32", 0): c_api.INTEGER,
    ("f32", 0): c_api.FLOAT,
    ("i32", 1): c_api.INTEGERS,
    ("f32", 1): c_api.FLOATS,
}


def main() -> None:
    folder, *names = sys.argv[1:]
    start.initialize("cpu", cache=None)
    modules = [import_module(name) for name in names]
    # The C runtime wants a module's SNode trees numbered from 0, so one with fields comes first.
    for module in sorted(modules, key=lambda module: not hasattr(module, "SAVED_WITH")):
        bundle = _bundle(module, Path(folder, f"{module.__name__}.aot"))
        Path(folder, module.__name__).write_bytes(bundles.encode(bundle))


def parameter_kinds(kernel: Kernel[..., Any]) -> dict[str, str]:
    """How `c_api` passes each argument. Raises TypeError for a kernel that cannot be saved."""
    if kernel.function.__annotations__.get("return") is not None:
        raise TypeError(f"{kernel.name} cannot be saved: it returns a value. Write to an array.")
    kinds = {}
    for name, note in kernel.parameters.items():
        kind: str | None = c_api.BUILT_IN
        if isinstance(note, Buffer):
            kind = note.element
        elif isinstance(note, Numbers):
            kind = _NUMBER_KINDS.get((note.element, len(note.shape)))
        if kind is None:
            raise TypeError(
                f"{kernel.name} cannot be saved: '{name}' must be an i32, an f32, a vector of "
                "those, or an array of one type. Pass a wider integer as Halves."
            )
        kinds[name] = kind
    return kinds


def _bundle(module: ModuleType, folder: Path) -> bundles.Bundle:
    fields, built_in = [], None
    if hasattr(module, "SAVED_WITH"):
        first_tree = ti.field(ti.i32, 1)  # Taichi makes tree 0 in any case, so it must be listed
        built_in = module.SAVED_WITH()
        fields = [first_tree, *built_in.fields]
    saved = new_aot_module()
    for number, field in enumerate(fields):
        saved.add_field(str(number), field)
    signatures = {}
    for kernel in kernels_in(module):
        kinds = parameter_kinds(kernel)
        examples = {
            name: built_in if kind == c_api.BUILT_IN else np.zeros(1, kind)
            for name, kind in kinds.items()
            if kind not in _NUMBER_KINDS.values()
        }
        saved.add_kernel(kernel.for_taichi, examples)
        signatures[kernel.name] = list(kinds.values())
    saved.save(folder)
    files = {file.name: file.read_bytes() for file in folder.iterdir()}
    return bundles.Bundle(files=files, signatures=signatures, sources=_sources(module))


def _sources(module: ModuleType) -> dict[str, int]:
    """All of our files that have been imported, which covers whatever a kernel can have used."""
    packages = {name.partition(".")[0] for name in (module.__name__, __package__)}
    ours = [m for name, m in sys.modules.items() if name.partition(".")[0] in packages]
    return {m.__file__: bundles.source_checksum(m.__file__) for m in ours if m.__file__}
