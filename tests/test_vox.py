"""Reading MagicaVoxel's scenes, and placing ours in its world."""

import struct
import warnings
from pathlib import Path

import numpy as np
import pytest
from support.fuzzing import fuzz
from support.models import blob, random_grid, voxel_set

import taichi_svo


def _ints(*values):
    return struct.pack(f"<{len(values)}i", *values)


def _chunk(tag, content):
    return tag + _ints(len(content), 0) + content


def _pairs(**pairs):
    words = [word.encode() for pair in pairs.items() for word in pair]
    return _ints(len(pairs)) + b"".join(_ints(len(word)) + word for word in words)


def _transform(node, child, layer=0, hidden="0", **frame):
    return _chunk(
        b"nTRN", _ints(node) + _pairs(_hidden=hidden) + _ints(child, -1, layer, 1) + _pairs(**frame)
    )


def _scene():
    """One model of 4 x 2 x 1, placed as it is, turned, hidden, and on a hidden layer."""
    chunks = [
        _chunk(b"SIZE", _ints(4, 2, 1)),
        _chunk(b"XYZI", _ints(2) + bytes([0, 0, 0, 36, 3, 1, 0, 255])),
        _transform(0, 1, _t="0 0 10"),
        _chunk(b"nGRP", _ints(1, 0, 4, 2, 3, 4, 5)),
        _transform(2, 6),
        _transform(3, 6, _t="20 0 0", _r="17"),  # x becomes -y, and y becomes x
        _transform(4, 6, hidden="1", _t="40 0 0"),
        _transform(5, 6, layer=1, _t="60 0 0"),
        _chunk(b"nSHP", _ints(6, 0, 1, 0, 0)),
        _chunk(b"LAYR", _ints(1) + _pairs(_hidden="1") + _ints(-1)),
    ]
    body = b"".join(chunks)
    Path("s.vox").write_bytes(b"VOX " + _ints(200) + b"MAIN" + _ints(0, len(body)) + body)
    return "s.vox"


def _world_cells(tree):
    return (tree.coords() + tree.origin).astype(int)


def test_the_scene_graph_and_the_default_palette():
    tree = taichi_svo.load(_scene())
    colors = map(tuple, np.rint(tree.colors() * 255).tolist())
    found = dict(zip(map(tuple, _world_cells(tree).tolist()), colors, strict=True))
    red, darkest = (255, 0, 0), (17, 17, 17)
    assert found == {
        (-2, -1, 10): red,
        (1, 0, 10): darkest,
        (20, -2, 10): red,
        (19, 1, 10): darkest,
    }


@pytest.mark.timeout(120)
def test_fuzzing():
    fuzz(_scene(), lambda: taichi_svo.load("s.vox").coords().tobytes(), trials=300)


def test_one_model_has_no_scene_graph_and_comes_back():
    grid = random_grid(0, 16, 0.1)
    taichi_svo.from_dense(grid).save("t.vox")
    assert b"nTRN" not in Path("t.vox").read_bytes()
    assert voxel_set(taichi_svo.load("t.vox")) == voxel_set(grid)


@pytest.mark.parametrize(
    ("size", "cells", "corner", "fits"),
    [
        (512, (0, 511), (-256, -256, 0), True),
        (1024, (0, 1023), (-512,) * 3, True),
        (2048, (24, 2023), (-1024,) * 3, True),
        (2048, (24, 2024), (-1024,) * 3, False),
    ],
)
def test_a_tall_grid_is_centred(size, cells, corner, fits):
    coords = np.repeat(cells, 3).reshape(2, 3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", taichi_svo.SvoWarning)
        taichi_svo.from_coords(coords, size).save("t.vox")
    assert ["MagicaVoxel's world" in str(entry.message) for entry in caught] == [True] * (not fits)
    assert np.array_equal(_world_cells(taichi_svo.load("t.vox")), coords + corner)


def test_the_palette_does_not_depend_on_the_chunks(small_chunks, monkeypatch):
    monkeypatch.setattr("taichi_svo.formats.voxels.vox._SAMPLES", 1000)
    taichi_svo.build(blob(), 64, "whole.vox")
    small_chunks(700)
    taichi_svo.build(blob(), 64, "cut.vox")
    assert Path("whole.vox").read_bytes() == Path("cut.vox").read_bytes()
