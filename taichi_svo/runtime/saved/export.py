"""Compile kernel modules into bundles. The arguments are a folder and the modules' names.

A module whose kernels take an object with fields names its class as ``SAVED_WITH``. One instance is
then built into all of them, and its ``fields`` are allocated when the module is loaded. If it
sets ``BORROWS_FIELDS``, it uses instead those of a module with the same class, which is loaded too.
"""

import os
import sys
import traceback
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from taichi_svo.runtime import internals, start
from taichi_svo.runtime.decorators import Kernel, kernels_in
from taichi_svo.runtime.language import Buffer, Numbers, ti
from taichi_svo.runtime.program import new_aot_module
from taichi_svo.runtime.saved import bundles, c_api, machine_code

# By element type and number of dimensions. Taichi's C API passes no other numbers.
_NUMBER_KINDS = {
    ("i32", 0): c_api.INTEGER,
    ("f32", 0): c_api.FLOAT,
    ("i32", 1): c_api.INTEGERS,
    ("f32", 1): c_api.FLOATS,
    ("f32", 2): c_api.FLOATS,
}


def main() -> None:
    """Each module is compiled in a fork of its own, on as many cores as there are."""
    folder, *names = sys.argv[1:]
    modules, running, statuses = list(map(import_module, names)), 0, []
    # Those with fields take longest, so they begin first.
    for module in sorted(modules, key=lambda module: not hasattr(module, "SAVED_WITH")):
        if running == len(os.sched_getaffinity(0)):
            statuses.append(os.wait()[1])
            running -= 1
        if not os.fork():
            os._exit(_export(module, Path(folder)))
        running += 1
    statuses += [os.wait()[1] for _ in range(running)]
    sys.exit(any(statuses))


def _export(module: ModuleType, folder: Path) -> int:
    """Return an exit status."""
    try:
        (own := folder / f"{module.__name__}.work").mkdir()
        os.chdir(own)  # Taichi writes the assembly into the current folder.
        start.initialize("cpu", cache=None)
        (folder / module.__name__).write_bytes(bundles.encode(_bundle(module)))
    except BaseException:
        traceback.print_exc()
        return 1
    return 0


def parameter_kinds(kernel: Kernel[..., Any]) -> dict[str, str]:
    """Return how `c_api` passes each argument, or raise TypeError if it cannot."""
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


def _bundle(module: ModuleType) -> bundles.Bundle:
    fields, built_in = [], None
    if hasattr(module, "SAVED_WITH"):
        first_tree = ti.field(ti.i32, 1)  # Taichi makes tree 0 in any case, so it must be listed
        built_in = module.SAVED_WITH()
        fields = [] if hasattr(module, "BORROWS_FIELDS") else [first_tree, *built_in.fields]
    saved = new_aot_module()
    for number, field in enumerate(fields):
        saved.add_field(str(number), field)
    settings, flags = internals.impl.current_cfg(), bundles.processor().get("flags", "").split()
    settings.print_kernel_asm = True
    examples: dict[str, Any] = {"whole": np.zeros(1, np.uint64), "real": np.zeros(1)}
    saved.add_kernel(machine_code.probe.for_taichi, examples)
    settings.print_kernel_asm = machine_code.suits_host(_take_assembly(), flags)
    signatures, assemblies = {}, {}
    for kernel in kernels_in(module):
        kinds = parameter_kinds(kernel)
        examples = {
            name: built_in if kind == c_api.BUILT_IN else np.zeros(1, kind)
            for name, kind in kinds.items()
            if kind not in _NUMBER_KINDS.values()
        }
        saved.add_kernel(kernel.for_taichi, examples)
        signatures[kernel.name] = list(kinds.values())
        assemblies[f"{kernel.name}.ll"] = _take_assembly()
    saved.save(folder := Path("saved"))
    files = {file.name: file.read_bytes() for file in folder.iterdir()}
    for name, assembly in assemblies.items():
        if assembly and (stubs := machine_code.as_stubs(files[name].decode(), assembly, flags)):
            files[name] = stubs.encode()
    sources, processor = _sources(module), bundles.processor()
    return bundles.Bundle(files=files, signatures=signatures, sources=sources, processor=processor)


def _take_assembly() -> str:
    """Return that of the latest kernel, or nothing if none was asked for."""
    assembly = ""
    for file in sorted(Path().glob("*.s")):
        assembly = file.read_text()
        file.unlink()
    return assembly


def _sources(module: ModuleType) -> dict[str, int]:
    """List all our files that have been imported, which covers whatever a kernel has used."""
    packages = {name.partition(".")[0] for name in (module.__name__, __package__)}
    ours = [m for name, m in sys.modules.items() if name.partition(".")[0] in packages]
    return {m.__file__: bundles.source_checksum(m.__file__) for m in ours if m.__file__}
