"""Compile modules of `kernels` into bundles. The arguments are a folder and the modules' names."""

import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from taichi_svo.aot import bundles, c_api
from taichi_svo.backend import start
from taichi_svo.kernels.decorators import kernels_in, parameters_of
from taichi_svo.kernels.program import new_aot_module
from taichi_svo.kernels.runtime import numpy_type, ti
from taichi_svo.kernels.stores import SparseStore

_STORE_MODULE = "voxelize"


def main() -> None:
    folder, *names = sys.argv[1:]
    start.initialize("cpu", cache=None)
    # The C runtime wants a module's SNode trees numbered from 0, so the store's comes first.
    for name in sorted(names, key=lambda name: name != _STORE_MODULE):
        Path(folder, name).write_bytes(bundles.encode(_bundle(name, Path(folder, f"{name}.aot"))))


def _bundle(name: str, folder: Path) -> bundles.Bundle:
    module = import_module(f"taichi_svo.kernels.{name}")
    fields, store = [], None
    if name == _STORE_MODULE:
        first_tree = ti.field(ti.i32, 1)
        store = SparseStore()
        fields = [first_tree, store.masks]
    saved = new_aot_module()
    for number, field in enumerate(fields):
        saved.add_field(str(number), field)
    signatures = {}
    for kernel in kernels_in(module):
        kinds = {key: _kind(annotation) for key, annotation in parameters_of(kernel).items()}
        examples = {
            key: store if kind == c_api.BUILT_IN else np.zeros(1, kind)
            for key, kind in kinds.items()
            if kind not in c_api.NUMBERS
        }
        saved.add_kernel(kernel, examples)
        signatures[kernel.__name__] = list(kinds.values())
    saved.save(folder)
    return bundles.Bundle(
        files={file.name: file.read_bytes() for file in folder.iterdir()},
        signatures=signatures,
        constants={key: value for key, value in vars(module).items() if type(value) is int},
    )


def _kind(annotation: Any) -> str:
    if isinstance(annotation, ti.template):
        return c_api.BUILT_IN
    if isinstance(annotation, ti.types.ndarray):
        return str(np.dtype(numpy_type(annotation.dtype)))
    if annotation is ti.i32:
        return c_api.INTEGER
    # The C API passes no wider numbers.
    return {"i32": c_api.INTEGERS, "f32": c_api.FLOATS}[str(annotation.dtype)]
