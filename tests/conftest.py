"""The back-end matrix. A test that takes `backend` runs on each; any other runs on the CPU."""

import os

import pytest
from support.requirements import REQUIRED, absent

BACKENDS = ("cpu", "cpu-saved", "cpu-portable", "vulkan", "cuda", "metal")

os.environ["TI_SKIP_VERSION_CHECK"] = "ON"
_running = None
_unusable = {}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Group by back end, because changing it means compiling again."""
    items.sort(key=lambda item: BACKENDS.index(_backend_of(item)))
    for item in items:
        name = _backend_of(item)
        is_spread = name in ("cpu", "cuda")  # which have a whole run to themselves
        item.add_marker(pytest.mark.xdist_group(item.path.stem + name if is_spread else name))
        if name == "cuda":
            item.add_marker(pytest.mark.cuda)


def _backend_of(item):
    return getattr(getattr(item, "callspec", None), "params", {}).get("backend", "cpu")


@pytest.fixture(autouse=True)
def _runtime(request, tmp_path, monkeypatch):
    global _running
    from taichi_svo.runtime import start
    from taichi_svo.runtime.guard import mappings_left
    from taichi_svo.runtime.language import ti
    from taichi_svo.runtime.program import current_runtime
    from taichi_svo.runtime.saved.library import library_for

    name = _backend_of(request.node)
    arch = name.partition("-")[0]
    if name == "cpu-portable" and name not in REQUIRED:
        pytest.skip("the CPU tries the GPUs' store only on request, which keeps the suite short")
    if name == "metal" and name not in REQUIRED:
        pytest.skip("every Mac claims to have Metal, so it runs only on request")
    if request.node.get_closest_marker("slow") and "slow" not in REQUIRED:
        pytest.skip("slow tests run only on request")
    if reason := _unusable.get(arch) or start.why_missing(arch):
        absent(name, reason)
    monkeypatch.setenv("TAICHI_SVO_STORE", "portable" if name == "cpu-portable" else "")
    # Unless told otherwise, a process that has imported Taichi does without saved kernels.
    monkeypatch.setenv("TAICHI_SVO_AOT", "1" if name == "cpu-saved" else "")
    if name == "cpu-saved" and not library_for(arch):
        absent(name, "kernels are not compiled ahead of time on this system")
    monkeypatch.chdir(tmp_path)
    # Mesa's software driver leaks with every launch, so Vulkan starts afresh now and then.
    if _running != (name, current_runtime()) or (arch == "vulkan" and mappings_left() < 30_000):
        ti.reset()
        start.start(arch)
        _running = name, current_runtime()
        if arch != "cpu" and (reason := _refusal(arch)):
            _unusable[arch] = reason
            absent(name, reason)


def _refusal(arch):
    """Why the self-check refuses a back end, if it does."""
    from taichi_svo import BackendError
    from taichi_svo.pipeline.devices import device_for
    from taichi_svo.self_check.run import FAMILIES

    try:
        with device_for(arch, [family.modules[0] for family in FAMILIES.values()]):
            return None
    except BackendError as error:
        return str(error)


@pytest.fixture(params=BACKENDS)
def backend(request):
    """The value for `arch`."""
    return request.param.partition("-")[0]


@pytest.fixture
def as_if_large(monkeypatch):
    """Call it to send small models down the paths that large ones take."""

    def lower_thresholds():
        for name, value in {
            "voxelize.settings.LEAST_FOR_SHORT_PATH": 0,
            "formats.meshes.normals.LEAST_FOR_KERNELS": 0,
            "formats.meshes.scanner.LEAST_FOR_KERNELS": 0,
            "formats.meshes.scanner.PIECE_BYTES": 40,
            "dag.builder._LEAST_DEPTH_FOR_TWIN": 0,
        }.items():
            monkeypatch.setattr(f"taichi_svo.{name}", value)

    return lower_thresholds


@pytest.fixture(params=["small", "large"])
def at_either_size(request, as_if_large):
    if request.param == "large":
        as_if_large()


@pytest.fixture
def small_chunks(monkeypatch):
    """Call it to shrink every batch and buffer, so that small models split and spill."""
    from taichi_svo.core.budget import Budget

    def shrink(voxels=4096):
        sizes = {"spool": 2000, "batch_triangles": 100, "batch_nodes": 200, "file_window": 3000}
        sizes |= {"vertex_bytes": 3000, "gathered_triangles": 250, "text_block": 1000}
        for name, size in (sizes | {"table_bytes": 50_000}).items():
            monkeypatch.setattr(Budget, name, size)
        monkeypatch.setattr(Budget, "chunk_voxels", lambda self, payload: voxels)

    return shrink
