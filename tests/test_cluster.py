"""Builds on a real scheduler and worker processes, on loopback."""

import json
import os
import re
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import distributed
import pytest
from support.commands import TAICHI_SVO, invoke, run, wait_until
from support.gltf import CASES
from support.labels import LABEL, labelled_cube, labels_of_cube
from support.models import blob, box, contents, folder_contents
from support.samples import sample

import taichi_svo
from taichi_svo.dag import merge


@contextmanager
def _dask(*arguments):
    command = [sys.executable, "-m", "dask", *map(str, arguments), "--host", "127.0.0.1"]
    command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def _worker(address):
    return _dask("worker", address, "--nthreads", 2, "--no-nanny", "--memory-limit", 0)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    contact = tmp_path_factory.mktemp("dask") / "scheduler.json"
    with ExitStack() as stack:
        stack.enter_context(_dask("scheduler", "--port", 0, "--scheduler-file", contact))
        wait_until(lambda: contact.exists() and contact.read_text().strip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        for _ in range(2):
            stack.enter_context(_worker(address))
        connection = stack.enter_context(distributed.Client(address, set_as_default=False))
        connection.wait_for_workers(2, timeout=120)
        yield connection


@pytest.fixture
def shared_merges(monkeypatch):
    """Even a small level of a DAG is merged by all workers."""
    monkeypatch.setattr(merge, "LEAST_SHARE_BYTES", 64)


def test_a_batch_goes_to_the_workers_model_by_model(client):
    Path("models").mkdir()
    for number in range(40):
        box((0, 0, 0), (1, 1, 1 + number / 8)).export(f"models/{number:02}.stl")
    Path("models/broken.stl").write_text("solid")
    Path("models/open.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 1\nf 1 2 3\n")
    with pytest.warns(taichi_svo.SvoWarning, match="open edges"):
        list(taichi_svo.build_many("models", "local/{stem}.npy", 12, solid=True))
    with (
        pytest.warns(taichi_svo.SvoWarning, match="open edges"),
        distributed.get_task_stream(client) as tasks,
    ):
        results = list(
            taichi_svo.build_many("models", "far/{stem}.npy", 12, solid=True, client=client)
        )
    assert [result.status for result in results] == ["built"] * 40 + ["failed", "built"]
    assert results[0].outputs == (Path("far/00.npy"),) and len(tasks.data) == 42
    assert folder_contents("far") == folder_contents("local")


def test_a_batch_uses_workers_that_join_later_and_passes_a_slow_input(tmp_path, monkeypatch):
    Path("hanging").mkdir()
    Path("hanging/ufbx.py").write_text("import time; time.sleep(280)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "hanging"), os.pathsep)
    Path("models").mkdir()
    Path("models/00.fbx").write_bytes((CASES / "cube.fbx").read_bytes())
    for number in range(1, 40):
        box((0, 0, 0), (1, 1, 1)).export(f"models/{number:02}.stl")
    with _dask("scheduler", "--port", 0, "--scheduler-file", contact := tmp_path / "s.json"):
        wait_until(lambda: contact.exists() and contact.read_text().strip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        command = [*TAICHI_SVO, "build", "models", "-s", "8", "-o", "out/{stem}.npy"]
        with _worker(address), subprocess.Popen([*command, "--scheduler", address]) as batch:
            try:
                wait_until(Path("out/.00.npy.lock").exists)
                with _worker(address):
                    wait_until(lambda: len(list(Path("out").glob("*.npy"))) >= 37, 100)
            finally:
                batch.kill()


def test_a_timeout_holds_on_the_workers(client):
    box((0, 0, 0), (1, 1, 1)).export("cube.stl")
    box((0, 0, 0), (1e-5, 1e-5, 1e-5)).export("speck.stl")
    options = {"bounds": (0, 0, 0, 1, 1, 1), "timeout": 3, "client": client}
    results = taichi_svo.build_many(["cube.stl", "speck.stl"], "{stem}.svdag", 2**18, **options)
    slow, quick = results
    assert "took longer than 3 s" in str(slow.error) and quick.facts["voxels"] == 3**3 - 1
    assert not list(Path().glob("*cube.svdag*"))


def _rod():
    """Across several partitions, with few voxels."""
    return blob(3).apply_scale((1, 0.04, 0.06))


def _assert_as_local(source, size, cluster, suffixes=(".octree", ".svdag"), **options):
    taichi_svo.build(source, size, [f"local{suffix}" for suffix in suffixes], **options)
    taichi_svo.build(source, size, [f"remote{suffix}" for suffix in suffixes], **options, **cluster)
    assert contents("remote") == contents("local")
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (4096, {"geometry_only": True}),
        (2048, {"levels": True, "memory_limit": 16}),
        (2048, {"solid": True, "geometry_only": True, "suffixes": [".svdag"]}),
        (1024, {"compact": True, "suffixes": [".ssvdag", ".svdag"]}),
        (600, {"suffixes": [".ssvdag"]}),
        (2, {"levels": True}),
        (64, {"suffixes": [".binvox", ".npz"]}),
    ],
)
def test_equal_to_a_local_build(client, size, options):
    _assert_as_local(_rod(), size, {"client": client}, **options)


@pytest.mark.filterwarnings("ignore:.*open edges")
def test_an_open_solid_in_a_box(client):
    holed = _rod().vertices, _rod().faces[100:]
    _assert_as_local(holed, 1500, {"client": client}, [".svdag"], solid=True, crop=True)


@pytest.mark.filterwarnings("ignore:.*open edges")
@pytest.mark.parametrize(
    "options", [{"solid": True}, {"seal": 0.02, "rule": "center", "geometry_only": True}]
)
def test_floods(client, options):
    _assert_as_local(
        CASES / "window_and_bulkhead.obj", 1100, {"client": client}, [".svdag"], **options
    )


def test_painting_from_outside(client):
    _assert_as_local(CASES / "lined_shell.obj", 64, {"client": client})


def test_workers_share_the_merging_of_a_dag(client, shared_merges):
    _assert_as_local(_rod(), 4096, {"client": client}, [".svdag"], geometry_only=True)


@pytest.mark.parametrize("options", [{}, {"color": "normal", "compact": True}])
def test_a_label_survives_a_cluster(client, options):
    suffixes = ".svdag", ".ssvdag", ".octree", ".npz"
    labelled_cube(80, [f"local{suffix}" for suffix in suffixes], **options)
    tree = labelled_cube(80, [f"remote{suffix}" for suffix in suffixes], client=client, **options)
    assert contents("remote") == contents("local")
    assert (tree.channel(LABEL) == labels_of_cube(tree.coords(), 80)).all()


def test_channels_cross_the_workers_stretches(client):
    _assert_as_local(_rod(), 2048, {"client": client}, solid=True, triangle_ids=True)


@pytest.mark.parametrize(
    ("size", "options", "suffixes"),
    [(32, {}, [".npz"]), (1500, {"band": 2, "crop": True}, [".npz", ".vdb", ".ply"])],
)
def test_distances(client, size, options, suffixes):
    for stem, cluster in (("local", {}), ("remote", {"client": client})):
        outputs = [stem + suffix for suffix in suffixes]
        taichi_svo.distance_field(_rod(), size, outputs, solid=True, **options, **cluster)
    assert contents("remote") == contents("local")


def test_an_assembly(client):
    parts = taichi_svo.Assembly([_rod(), _rod().apply_scale(0.7)])
    options = {"labels": "file", "fractions": True, "subtract": _rod().apply_scale(0.2)}
    _assert_as_local(parts, 1100, {"client": client}, **options)
    for stem, cluster in (("here", {}), ("there", {"client": client})):
        taichi_svo.distance_field(parts, 600, f"{stem}.stl", solid=True, **cluster)
    assert contents("here") == contents("there")


def test_samples(client):
    for name, mesh in (("a", _rod()), ("b", box((0, 0, 0), (1, 2, 3)))):
        mesh.export(f"{name}.ply")
    for stem, cluster in (("here", {}), ("there", {"client": client})):
        results = taichi_svo.sample_many(
            ["a.ply", "b.ply"], stem + ".{stem}.npz", near=99, **cluster
        )
        assert [result.status for result in results] == ["built"] * 2
    assert contents("here") == contents("there")


def test_a_huge_sparse_grid_by_address(client):
    mesh = box((0, 0, 0), (600, 9, 9)) + box((2**20 - 9,) * 3, (2**20,) * 3)
    _assert_as_local(mesh, 2**20, {"scheduler": client.scheduler.address})


def test_textures_reach_the_workers(client):
    _assert_as_local(sample("formats/Duck.glb"), 128, {"client": client})


@pytest.mark.filterwarnings("ignore::taichi_svo.SvoWarning")
def test_an_empty_tree(client):
    _assert_as_local(_rod(), 1024, {"client": client}, bounds=(50, 50, 50, 51, 51, 51))


@pytest.mark.parametrize(
    ("fatal_stage", "share"), [("voxelize", 0.01), ("voxelize", 0.6), ("merge", 0)]
)
@pytest.mark.slow
def test_a_worker_is_killed_in_mid_build(client, shared_merges, fatal_stage, share):
    with _worker(client.scheduler.address) as victim:
        wait_until(lambda: victim.pid in client.run(os.getpid).values())

        def kill(stage, fraction):
            if stage == fatal_stage and share <= fraction < 1:
                victim.kill()

        _assert_as_local(_rod(), 4096, {"client": client, "progress": kill}, levels=True)
        assert victim.wait(10) != 0
    wait_until(lambda: len(client.nthreads()) == 2)


def test_a_cancelled_build_publishes_nothing(client):
    def cancel(stage, fraction):
        if stage == "voxelize" and fraction > 0:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        taichi_svo.build(_rod(), 4096, "t.octree", client=client, progress=cancel)
    assert not folder_contents()


@pytest.mark.parametrize(
    ("target", "stand_in", "message"),
    [
        ("taichi_svo.__version__", "0.0.1", r"runs taichi-svo 0\.0\.1"),
        ("os.access", lambda *_: False, "cannot write to"),
    ],
)
def test_unfit_workers_are_reported_before_any_work(client, target, stand_in, message):
    def patch():
        from unittest import mock

        mock.patch(target, stand_in).start()

    def unpatch():
        from unittest import mock

        mock.patch.stopall()

    stages, worker = [], list(client.nthreads())[:1]
    client.run(patch, workers=worker)
    try:
        with pytest.raises(taichi_svo.BackendError, match=message):
            taichi_svo.build(
                _rod(), 64, "t.octree", client=client, progress=lambda s, _: stages.append(s)
            )
    finally:
        client.run(unpatch, workers=worker)
    assert stages == ["connect"] and not folder_contents()


def test_a_scratch_folder_that_workers_lack(client, tmp_path_factory):
    scratch = tmp_path_factory.mktemp("scratch")

    def remove(stage, fraction):
        if stage == "connect":
            scratch.rmdir()

    with pytest.raises(taichi_svo.BackendError, match=f"cannot write to {re.escape(str(scratch))}"):
        taichi_svo.build(_rod(), 64, "t.octree", client=client, temp_dir=scratch, progress=remove)
    assert not folder_contents()


def test_an_unreachable_scheduler():
    _rod().export("m.ply")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        result = invoke(
            "build", "m.ply", "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        )
    assert result.exit_code == 1 and "cannot be reached" in result.stderr


@pytest.mark.slow
def test_a_local_cluster_from_the_command_line():
    _rod().export("m.ply")
    result = run(
        *TAICHI_SVO, "build", "m.ply", "-o", "remote.octree", "--scheduler", "local", "--json"
    )
    assert (
        json.loads(result.stdout)["voxels"]
        == taichi_svo.build("m.ply", output="local.octree").voxel_count
    )
    assert contents("remote") == contents("local")
