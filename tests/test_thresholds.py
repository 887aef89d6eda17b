"""Which cells of an array are voxels, and numbers that come in narrow types."""

import numpy as np
import pytest
from support.commands import invoke

import taichi_svo

FIELD = np.linalg.norm(np.indices((8, 8, 8)) - 3.5, axis=0).astype(np.float32) - 2


@pytest.mark.parametrize("name", ["f.npy", "f.npz"])
@pytest.mark.parametrize(
    ("threshold", "expected"),
    [("<0", FIELD < 0), ("1.5", FIELD > 1.5), ("-1", FIELD > -1), (">=0.5", FIELD >= 0.5)],
)
def test_a_threshold_picks_the_cells(name, threshold, expected):
    (np.save if name == "f.npy" else np.savez)(name, np.asfortranarray(FIELD))
    result = invoke("build", name, "--threshold", threshold, "-o", "out.npy")
    assert "Warning" not in result.stderr and np.array_equal(np.load("out.npy"), expected)
    assert invoke("export", name, "out.binvox", "--threshold", threshold).exit_code == 0
    trees = taichi_svo.load(name, threshold=threshold), taichi_svo.load("out.binvox")
    for tree in (*trees, taichi_svo.from_dense(FIELD, threshold=threshold)):
        assert np.array_equal(tree.to_dense(), expected)
    assert taichi_svo.info(name, threshold=threshold)["voxels"] == expected.sum()
    field = taichi_svo.distance_field(name, threshold=threshold)
    assert np.array_equal(field.distances <= 0, expected)


@pytest.mark.parametrize("dtype", ["f4", "i1"])
def test_negative_values_get_one_warning(dtype):
    np.save("f.npy", FIELD.astype(dtype))
    assert invoke("build", "f.npy", "-o", "out.npy").stderr.count("--threshold '<0'") == 1
    assert np.array_equal(np.load("out.npy"), FIELD.astype(dtype) != 0)


@pytest.mark.parametrize(
    ("source", "threshold"), [("f.npy", "=0"), ("f.npy", "nan"), ("t.svdag", "0"), ("m.obj", "0")]
)
def test_a_threshold_that_means_nothing_is_refused(source, threshold):
    np.save("f.npy", FIELD)
    taichi_svo.from_coords([[0, 0, 0]]).save(["t.svdag", "m.obj"])
    result = invoke("build", source, "--threshold", threshold)
    assert result.exit_code == 2 and "threshold" in result.stderr


@pytest.mark.parametrize("limit", [np.uint8(200), np.int16(2048), np.int32(4096)])
def test_a_memory_limit_of_a_narrow_type(limit):
    assert taichi_svo.from_coords([[63, 0, 0]], memory_limit=limit).to_dense().sum() == 1


@pytest.mark.parametrize("dtype", ["u1", "i1", "f2", "f4"])
def test_coordinates_of_a_narrow_type(dtype):
    coords = np.array([[127, 126, 0]], dtype)
    tree = taichi_svo.from_coords(coords, 256, voxel_size=1000.1)
    assert tree.coords().tolist() == coords.tolist() and tree.contains(coords).all()
    assert tree.to_world(coords).tolist() == [[127 * 1000.1, 126 * 1000.1, 0]]
