"""A channel and a format, added from outside the package by the recipes in docs/architecture.md."""

from pathlib import Path

import numpy as np
import pytest
from support import oracle
from support.models import blob

import taichi_svo
from taichi_svo.core.channels import TRIANGLE_ID, Channel
from taichi_svo.core.grid import Cube, Grid
from taichi_svo.formats import table
from taichi_svo.formats.voxels.arrays import ListedVoxels
from taichi_svo.formats.writer import Writer
from taichi_svo.storage import spool

AGE = Channel("age", np.int32, fill=-1, coarsening="least")


def read_ages(path, budget):
    """Lines of ``x y z age``, in a grid of 64."""
    lines = np.loadtxt(path, np.int32)
    return ListedVoxels(path, lines[:, :3], {AGE: lines[:, 3]}, Grid.filling(Cube(), 6), [path])


class AgeWriter(Writer):
    channel, chunks_seen, holds = AGE, 0, (AGE, TRIANGLE_ID)

    def __init__(self, destination):
        super().__init__(destination)
        self._file = self.output.create()

    def add(self, chunk):
        AgeWriter.chunks_seen += 1
        np.savetxt(
            self._file, np.column_stack([chunk.coords(), chunk.channels[self.channel]]), "%d"
        )

    def finish(self):
        pass


@pytest.fixture
def ages(monkeypatch):
    monkeypatch.setattr(table, "_formats", dict(table._formats))
    table.register(table.Format(".ages", read_voxels=read_ages, writer=AgeWriter))
    rng = np.random.default_rng(0)
    lines = np.column_stack([np.argwhere(rng.random((64,) * 3) < 0.02)] * 2)[:, :4]
    lines[:, 3] = rng.integers(10**6, size=len(lines))
    np.savetxt("in.ages", rng.permutation(lines), "%d")
    return sorted(lines.tolist(), key=oracle.key_of)


def test_the_channel_survives_splitting_and_spilling(ages, small_chunks, monkeypatch):
    files, make = [], spool.tempfile.TemporaryFile
    monkeypatch.setattr(spool.tempfile, "TemporaryFile", lambda **k: files.append(k) or make(**k))
    small_chunks(1000)
    tree = taichi_svo.load("in.ages")
    small_chunks(100)
    AgeWriter.chunks_seen = 0
    tree.save(["out.ages", "out.svdag"])
    assert files and AgeWriter.chunks_seen > len(ages) / 100
    assert np.loadtxt("out.ages", int).tolist() == ages
    assert taichi_svo.load("out.svdag").coords().tolist() == [line[:3] for line in ages]


@pytest.mark.parametrize("size", [32, 8, 2])
def test_the_channel_survives_coarsening(ages, small_chunks, size):
    least = {}
    for *voxel, age in ages:
        cell = tuple(coordinate * size // 64 for coordinate in voxel)
        least[cell] = min(age, least.get(cell, age))
    small_chunks(100)
    taichi_svo.build("in.ages", size, "out.ages", color="linear")
    assert np.loadtxt("out.ages", int).tolist() == [[*cell, age] for cell, age in least.items()]


def test_triangle_ids_are_a_channel_like_any_other(ages, monkeypatch):
    monkeypatch.setattr(AgeWriter, "channel", TRIANGLE_ID)
    mesh = blob(1)
    taichi_svo.build(mesh, 16, triangle_ids=True).save("out.ages")
    low, side = mesh.bounds.mean(axis=0) - mesh.extents.max() / 2, mesh.extents.max()
    owners = oracle.owners(np.rint((mesh.triangles - low) / side * oracle.STEPS), 4)
    assert {(x, y, z): n for x, y, z, n in np.loadtxt("out.ages", int).tolist()} == owners


def test_messages_name_the_new_format(ages):
    with pytest.raises(taichi_svo.OptionError, match=r"unknown output format.* \.ages"):
        taichi_svo.build("in.ages", output="out.txt")
    Path("a.obj").write_text("v")
    with pytest.raises(taichi_svo.InputError, match=r"not a voxel file.* \.ages"):
        taichi_svo.load("a.obj")
