"""The back-end matrix. A test that takes `backend` runs on each; any other runs on the CPU."""

import os

import pytest

BACKENDS = ("cpu", "cpu-saved", "cpu-portable", "vulkan", "cuda", "metal")
REQUIRED = os.environ.get("TAICHI_SVO_REQUIRE", "").split(",")

os.environ["TI_SKIP_VERSION_CHECK"] = "ON"
_running = None


def pytest_collection_modifyitems(items):
    """Group by back end, because changing it means compiling again."""
    items.sort(key=lambda item: BACKENDS.index(_backend_of(item)))


def _backend_of(item):
    return getattr(getattr(item, "callspec", None), "params", {}).get("backend", "cpu")


@pytest.fixture(autouse=True)
def _runtime(request, tmp_path, monkeypatch):
    global _running
    from taichi_svo.aot.library import library_for
    from taichi_svo.backend import start
    from taichi_svo.backend.guard import mappings_left
    from taichi_svo.kernels.program import current_runtime
    from taichi_svo.kernels.runtime import ti

    name = _backend_of(request.node)
    arch = name.partition("-")[0]
    absent = pytest.fail if name in REQUIRED else pytest.skip
    if not start.is_available(arch):
        absent(f"Taichi finds no {arch} device here")
    monkeypatch.setenv("TAICHI_SVO_STORE", "portable" if name == "cpu-portable" else "")
    # Unless told otherwise, a process that has imported Taichi does without saved kernels.
    monkeypatch.setenv("TAICHI_SVO_AOT", "1" if name == "cpu-saved" else "")
    if name == "cpu-saved" and not library_for(arch):
        absent("kernels are not compiled ahead of time on this system")
    monkeypatch.chdir(tmp_path)
    # Mesa's software driver leaks with every launch, so Vulkan starts afresh now and then.
    if _running != (name, current_runtime()) or (arch == "vulkan" and mappings_left() < 30_000):
        ti.reset()
        start.start(arch)
        _running = name, current_runtime()


@pytest.fixture(params=BACKENDS)
def backend(request):
    """The value for `arch`."""
    return request.param.partition("-")[0]


@pytest.fixture
def small_chunks(monkeypatch):
    """Call it to shrink every batch and buffer, so that small models split and spill."""
    from taichi_svo.budget import Budget

    def shrink(voxels=4096):
        sizes = {"spool": 2000, "batch_triangles": 100, "batch_nodes": 200, "file_window": 3000}
        for name, size in (sizes | {"table_bytes": 50_000}).items():
            monkeypatch.setattr(Budget, name, size)
        monkeypatch.setattr(Budget, "chunk_voxels", lambda self, payload: voxels)

    return shrink
