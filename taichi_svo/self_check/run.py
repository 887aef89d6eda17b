"""Choose the checks that some kernels need, and remember those that a device has passed."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from taichi_svo.core.errors import BackendError
from taichi_svo.runtime.cache import cache_folder
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.identity import identity_of
from taichi_svo.self_check import insides, meshes, trees, voxels


class Family(NamedTuple):
    check: Callable[[Device], str | None]
    modules: tuple[str, ...]  # how the names of its kernel modules begin, within the package


FAMILIES = {
    "surface": Family(voxels.check_surface, ("voxelize.kernels",)),
    "shading": Family(voxels.check_shading, ("voxelize.kernels.shading",)),
    "solids": Family(voxels.check_solids, ("voxelize.kernels.solid",)),
    "octree": Family(trees.check_octree, ("octree.kernels",)),
    "DAG": Family(trees.check_dag, ("dag.kernels",)),
    "mirrors": Family(trees.check_mirrors, ("dag.levels",)),
    "shifts": Family(trees.check_shifts, ("operations.kernels.shifting",)),
    "floods": Family(insides.check_floods, ("operations.kernels.flood", "kernels.forest")),
    "seals": Family(insides.check_seals, ("operations.kernels.sweep",)),
    "exposure": Family(insides.check_exposure, ("proximity.kernels.exposure",)),
    "nearest": Family(
        insides.check_nearest, ("proximity.kernels.solid", "meshing.kernels.sharpen")
    ),
    "layers": Family(trees.check_layers, ("formats.voxels.kernels",)),
    "distances": Family(trees.check_distances, ("distance.kernels",)),
    "bands": Family(voxels.check_bands, ("distance.band_kernels",)),
    "meshes": Family(meshes.check_meshes, ("meshing.kernels",)),
    "rays": Family(trees.check_rays, ("query.kernels", "rendering.kernels")),
}


def check_for(device: Device, modules: Sequence[str]) -> None:
    """Raise BackendError unless the device computes rightly with the kernels of these modules."""
    names = [module.removeprefix("taichi_svo.") for module in modules]
    for family, (_, beginnings) in FAMILIES.items():
        if family not in device.passed and any(name.startswith(beginnings) for name in names):
            if not ((note := _note_of_pass(device, family)) and note.exists()):
                check(device, [family])
            device.passed.add(family)


def check(device: Device, families: Iterable[str]) -> None:
    """Run these checks even if they passed before, and remember the results."""
    for family in families:
        fault, note = fault_of(device, family), _note_of_pass(device, family)
        with suppress(OSError):
            if note and fault:
                note.unlink(missing_ok=True)
            elif note:
                note.parent.mkdir(parents=True, exist_ok=True)
                note.touch()
        if fault:
            raise BackendError(
                f"The {device.arch} back end computes wrongly: in the self-check of {family}, "
                f"{fault}. Update its driver, or use --arch cpu."
            )


def fault_of(device: Device, family: str) -> str | None:
    try:
        return FAMILIES[family].check(device)
    except (IndexError, ValueError) as error:  # Wrong numbers can trip the host's code.
        return f"its results make no sense ({error})"


def _note_of_pass(device: Device, family: str) -> Path | None:
    identity = identity_of(device.arch)
    if not identity.device:
        return None
    key = hashlib.sha256(repr((identity, device.sparse, version("taichi"))).encode()).hexdigest()
    return Path(cache_folder("passed"), f"{device.arch}-{key[:16]}-{family}")
