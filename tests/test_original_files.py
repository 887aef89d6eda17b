"""Against the files and counts of ooc_svo_builder 1.6.4."""

from pathlib import Path

import numpy as np
import pytest
from support.models import contents, payload_records
from support.samples import sample

import taichi_svo


def original(name):
    return sample("ooc_svo_builder") / name


def _assert_same_tree(ours, theirs):
    for suffix in (".octree", ".octreenodes"):
        assert (
            Path(ours).with_suffix(suffix).read_bytes() == theirs.with_suffix(suffix).read_bytes()
        )


def test_spot_geometry(backend):
    taichi_svo.build(original("spot.tri"), 64, "t.octree", arch=backend)
    _assert_same_tree("t", original("spot64_1"))
    assert np.array_equal(payload_records("t"), payload_records(original("spot64_1")))


def test_spot_in_every_colour_mode(backend):
    headers = sorted(sample("ooc_svo_builder").glob("spot_rgb32_*.octree"))
    assert headers
    for theirs in headers:
        _, _, mode, *levels = theirs.stem.split("_")
        options = {"color": mode, "levels": bool(levels), "arch": backend}
        taichi_svo.build(original("spot_rgb.tri"), 32, "t.octree", **options)
        _assert_same_tree("t", theirs)
        found, expected = payload_records("t"), payload_records(theirs)
        assert np.array_equal(found["key"], expected["key"])
        assert np.abs(found["normal"] - expected["normal"]).max() < 1e-5
        gaps = np.abs(found["color"] - expected["color"])
        if mode == "model":  # which the original extrapolates from a voxel's corner
            assert gaps.mean() < 0.02 and np.percentile(gaps, 99) < 2 / 32
        else:
            assert gaps.max() < 1e-5
        assert 0 <= found["color"].min() <= found["color"].max() <= 1


def test_a_rounded_box_loses_no_face(backend):
    assert taichi_svo.build(original("offset_cube.tri"), 64, arch=backend).voxel_count == 23_816


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("stanford-bunny", (224_764, 3_592_212)),
        ("spot", (180_419, 2_888_554)),
        ("fandisk", (167_563, 2_686_895)),
        ("teapot", (119_412, 1_910_240)),
        ("woody", (28_724, 452_309)),
    ],
)
def test_voxel_counts(name, counts):
    for size, expected in zip((256, 1024), counts, strict=True):
        tree = taichi_svo.build(sample(f"meshes/{name}.obj"), size)
        assert tree.voxel_count == pytest.approx(expected, rel=5e-4)


@pytest.mark.parametrize(
    ("mesh", "tri", "geometry_only"),
    [("meshes/spot.obj", "spot", True), ("ooc_svo_builder/spot_rgb.ply", "spot_rgb", False)],
)
def test_convert(mesh, tri, geometry_only):
    taichi_svo.convert(sample(mesh), "t.tri", geometry_only=geometry_only)
    found, expected = (
        np.fromfile(path, "<f4").reshape(5856, -1)
        for path in ("t.tridata", original(f"{tri}.tridata"))
    )
    assert np.abs(found - expected)[:, :9].max() < 3e-7
    assert np.abs(found - expected).max() < 1e-5
    ours, theirs = taichi_svo.info("t.tri"), taichi_svo.info(original(f"{tri}.tri"))
    assert ours["bounds"] == pytest.approx(theirs["bounds"], abs=1e-5)


def test_spots_minimal_dag(backend):
    taichi_svo.load(original("spot64_1.octree"), arch=backend).save("t.svdag")
    assert taichi_svo.info("t.svdag")["nodes_per_level"] == [1, 8, 30, 149, 592, 103]


def test_its_trees_survive_a_dag():
    headers = sorted(sample("ooc_svo_builder").glob("*.octree"))
    assert len(headers) > 1
    for theirs in headers:
        taichi_svo.load(theirs).save("t.svdag")
        taichi_svo.load("t.svdag").save("back.octree")
        found = contents("back")
        del found[".octree.json"]
        assert found == contents(theirs.with_suffix("")), theirs.name
