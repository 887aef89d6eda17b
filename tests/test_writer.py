"""The background writer against a plain byte array."""

import errno
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from taichi_svo.storage import writer as writing
from taichi_svo.storage.spool import write_all
from taichi_svo.storage.writer import BackgroundWriter


def _refuse(file, data):
    """Only a direct file is opened by its descriptor."""
    if isinstance(file.name, int):
        raise OSError(errno.EINVAL, "Invalid argument")
    write_all(file, data)


@pytest.mark.parametrize("disk", ["fast", "slow", "refusing"])
def test_appends_and_seeks(disk, monkeypatch):
    if disk == "slow":
        monkeypatch.setattr(writing, "_GRACE_SECONDS", -1)
    elif disk == "refusing":
        monkeypatch.setattr(writing, "write_all", _refuse)
    rng, expected, position = np.random.default_rng(0), np.zeros(40 << 20, np.uint8), 0
    Path("file").write_bytes(expected.tobytes())
    with closing(BackgroundWriter("file")) as writer:
        for _ in range(80):
            data = rng.integers(
                256, size=rng.choice([0, 1, 24, 4096, 700_001, 3 << 20]), dtype="u1"
            )
            if rng.random() < 0.2 or position + len(data) > len(expected):
                position = int(rng.integers(30 << 20))
                writer.seek(position)
            writer.append(data)
            expected[position : position + len(data)] = data
            position += len(data)
        writer.finish()
    assert np.array_equal(np.fromfile("file", np.uint8), expected)
