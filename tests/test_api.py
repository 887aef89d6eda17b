"""The Python interface as a whole."""

import doctest
import gc
import pickle
import pkgutil
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import numpy as np
import pytest
import trimesh
from support.models import blob, box, voxel_set

import taichi_svo
from taichi_svo import api
from taichi_svo.runtime import guard, translation
from taichi_svo.runtime.start import start
from taichi_svo.self_check.run import FAMILIES, check


@pytest.mark.parametrize(
    "name", ["formats.table", *(f"api.{m.name}" for m in pkgutil.iter_modules(api.__path__))]
)
def test_docstring_examples(name):
    module = import_module(f"taichi_svo.{name}")
    assert not doctest.testmod(module, extraglobs={"taichi_svo": taichi_svo, "np": np}).failed


def test_every_public_name_is_there_and_documented():
    for package in (taichi_svo, taichi_svo.kernels):
        assert all(getattr(package, name).__doc__ for name in package.__all__)
    errors = [getattr(taichi_svo, name) for name in taichi_svo.__all__ if name.endswith("Error")]
    assert len(errors) == 5 and all(issubclass(error, taichi_svo.SvoError) for error in errors)


def test_all_kinds_of_source_and_tree_agree():
    mesh = blob(2)
    mesh.export("m.glb")
    mesh = trimesh.load("m.glb", force="mesh")
    expected = taichi_svo.build(mesh, 32, ["t.octree", "t.svdag"])
    for source in ("m.glb", (mesh.vertices, mesh.faces), trimesh.Scene(mesh), "t.svdag"):
        tree = taichi_svo.build(source, 32)
        assert np.array_equal(tree.coords(), expected.coords())
        assert (tree.node_count, tree.origin) == (expected.node_count, expected.origin)


@pytest.mark.parametrize("output", [None, "t.octree", "t.svdag"])
def test_coarser_levels(output, small_chunks):
    small_chunks(100)
    tree = taichi_svo.build(blob(2), 32, output)
    for level in range(1, 6):
        cells, groups = np.unique(tree.coords() >> 5 - level, axis=0, return_inverse=True)
        order = np.lexsort(tree.coords(level).T[::-1])
        assert np.array_equal(tree.coords(level)[order], cells)
        assert voxel_set(tree.to_dense(level)) == set(map(tuple, cells.tolist()))
        reds = np.bincount(groups.ravel(), tree.colors()[:, 0]) / np.bincount(groups.ravel())
        assert np.allclose(tree.colors(level)[order, 0], reds, atol=1e-6)
    with pytest.raises(taichi_svo.OptionError, match="from 1 to 5"):
        tree.coords(6)


def test_a_point_cloud_with_colours():
    points = [(0.1, 0.1, 0.1), (0.2, 0.2, 0.2), (3.5, 0.5, 4), (9, 9, 9)]
    colors = np.array([(255, 0, 0, 9), (0, 0, 255, 9), (0, 255, 0, 9), (1, 1, 1, 9)], np.uint8)
    tree = taichi_svo.from_points(points, 4, colors=colors, bounds=(0, 0, 0, 4, 4, 4))
    assert tree.coords().tolist() == [[0, 0, 0], [3, 0, 3]]
    assert tree.colors().tolist() == [[0.5, 0, 0.5], [0, 1, 0]]


def test_progress_runs_forward_through_the_stages():
    calls = []
    taichi_svo.build(blob(2), 1024, geometry_only=True, progress=lambda *call: calls.append(call))
    stages = list(dict(calls))
    assert stages == ["read", "partition", "start", "voxelize", "finish"]
    assert calls == sorted(calls, key=lambda call: (stages.index(call[0]), call[1]))
    assert dict(calls)["voxelize"] == 1


@pytest.mark.slow
def test_many_small_builds_neither_recompile_nor_leak(backend, monkeypatch):
    mesh = blob(1)

    def cycle(count):
        for number in range(count):
            tree = taichi_svo.build(mesh, 4 << number % 4, "t.octree", dag=True, arch=backend)
            assert tree.contains(tree.coords()).all()
        gc.collect()
        return tracemalloc.get_traced_memory()[0], threading.active_count()

    cycle(4)
    translated = []
    monkeypatch.setattr(translation, "translation_listeners", [translated.append])
    tracemalloc.start()
    sizes, threads = zip(cycle(4), cycle(16), cycle(16), strict=True)
    tracemalloc.stop()
    assert not translated
    # A leak shows in both rounds. In one, Python may renew its table of interned strings.
    assert np.diff(sizes).min() < 200_000 and threads[-1] <= threads[0]


def test_builds_from_several_threads():
    sizes = [8, 16, 32, 64] * 2
    with ThreadPoolExecutor(4) as pool:
        trees = pool.map(lambda size: taichi_svo.build(box((0, 0, 0), (1, 1, 1)), size), sizes)
        assert [tree.voxel_count for tree in trees] == [n**3 - (n - 2) ** 3 for n in sizes]


@pytest.mark.parametrize(
    ("family", "kernel", "argument", "command"),
    [
        ("surface", "mark_small", "count", lambda arch: taichi_svo.build(blob(1), 8, arch=arch)),
        ("shading", "shade_voxels", "count", lambda arch: taichi_svo.build(blob(1), 8, arch=arch)),
        (
            "solids",
            "count_crossings",
            "count",
            lambda arch: taichi_svo.build(blob(1), 8, solid=True, arch=arch),
        ),
        (
            "DAG",
            "append_new",
            "count",
            lambda arch: taichi_svo.build(blob(1), 8, "t.svdag", arch=arch),
        ),
        (
            "mirrors",
            "canonical_bricks",
            1,
            lambda arch: taichi_svo.build(blob(1), 8, "t.ssvdag", arch=arch),
        ),
        (
            "shifts",
            "classify_blocks",
            "count",
            lambda arch: taichi_svo.build(
                taichi_svo.from_dense(np.ones((128,) * 3), crop=True), crop=True, arch=arch
            ),
        ),
        (
            "layers",
            "paint_bits",
            "count",
            lambda arch: taichi_svo.build(blob(1), 8, "t.npy", arch=arch),
        ),
        (
            "distances",
            "sweep_lines",
            "lines",
            lambda arch: taichi_svo.distance_field(blob(1), 8, arch=arch),
        ),
        (
            "bands",
            "measure_triangles",
            "count",
            lambda arch: taichi_svo.distance_field(blob(1), 8, band=1, arch=arch),
        ),
        (
            "rays",
            "cast_rays",
            "depth",
            lambda arch: taichi_svo.build(blob(1), 8, arch=arch).contains([0, 0, 0]),
        ),
    ],
)
def test_a_back_end_that_computes_wrongly_is_refused(
    backend, monkeypatch, family, kernel, argument, command
):
    monkeypatch.delenv("TAICHI_SVO_AOT")
    monkeypatch.setenv("TAICHI_SVO_CACHE", "cache")  # which remembers no pass
    device = start(backend)
    check(device, [family])
    monkeypatch.setenv("TAICHI_SVO_CACHE", "another")
    launch = device.launch

    def do_half(launched, *arguments, **keywords):
        if launched.name != kernel:
            return launch(launched, *arguments, **keywords)
        values = launched.in_order(*arguments, **keywords)
        names = [name.rpartition("__")[2] for name in launched.parameters]
        values[argument if isinstance(argument, int) else names.index(argument)] //= 2
        return launched.for_taichi(*values)

    monkeypatch.setattr(device, "launch", do_half)
    monkeypatch.setattr(device, "passed", FAMILIES.keys() - {family})
    with pytest.raises(taichi_svo.BackendError, match=f"computes wrongly: .* of {family}"):
        check(device, [family]) if backend == "cpu" else command(backend)


def test_a_running_back_end_is_not_replaced():
    with pytest.raises(taichi_svo.BackendError, match="already running on cpu"):
        taichi_svo.build(blob(1), 8, arch="vulkan")


@pytest.mark.skipif(sys.platform != "linux", reason="the leak is that of a Linux driver")
def test_running_out_of_mappings_is_an_error_and_no_crash(monkeypatch):
    assert 1000 < guard.mappings_left() < sys.maxsize
    monkeypatch.setattr(guard, "mappings_left", lambda: 1000)
    watch = guard.MappingGuard(active=True)
    with pytest.raises(taichi_svo.BackendError, match="--arch cpu"):
        for _ in range(1000):
            watch.check()


@pytest.mark.parametrize("colors", [[(255.0, 128.0, 0.0)], [(256, 0, 0)], [(-1, 0, 0)]])
def test_colours_out_of_range_are_refused(colors):
    with pytest.raises(taichi_svo.InputError, match="from 0 to 1"):
        taichi_svo.from_coords([(0, 0, 0)], colors=colors)


def test_a_queried_tree_can_be_pickled():
    tree = taichi_svo.from_coords([(1, 2, 3)])
    assert tree.contains((1, 2, 3))
    assert pickle.loads(pickle.dumps(tree)).contains((1, 2, 3))
