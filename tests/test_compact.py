"""--compact."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from support.commands import invoke
from support.models import blob, box, contents, random_grid
from support.samples import sample

import taichi_svo

DAGS = pytest.mark.parametrize("name", ["t.svdag", "t.ssvdag"])


def _assert_within_bounds(found, exact):
    assert np.array_equal(found.coords(), exact.coords())
    assert np.abs(found.colors() - exact.colors()).max() <= 4 / 255
    has_normal = exact.normals().any(axis=1)
    assert not found.normals()[~has_normal].any()
    cosines = (found.normals() * exact.normals()).sum(axis=1)[has_normal]
    assert cosines.min() >= np.cos(np.radians(2))


@DAGS
def test_the_bounds_hold_for_random_values(name, small_chunks):
    coords, rng = np.argwhere(random_grid(0, 32, 0.6)), np.random.default_rng(0)
    normals = rng.normal(size=coords.shape) * (rng.random(coords.shape) < 0.7)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)
    exact = taichi_svo.from_coords(coords, colors=rng.random(coords.shape), normals=normals)
    exact.save(name, compact=True)
    whole = contents("t")
    small_chunks(1000)
    _assert_within_bounds(taichi_svo.load(name), exact)
    exact.save(name, compact=True)
    assert contents("t") == whole


def test_normals_of_other_lengths_stay_as_they_are():
    normals = [[0, 0, 0.5], [3, 4, 0]]
    taichi_svo.from_coords([[0, 0, 0], [1, 0, 0]], normals=normals).save("t.svdag", compact=True)
    assert taichi_svo.load("t.svdag").normals().tolist() == normals


def test_textured_spot():
    """Larger grids take fewer bits still."""
    options = {"texture": sample("meshes/spot_texture.png")}
    exact = taichi_svo.build(sample("meshes/spot.obj"), 512, **options)
    _assert_within_bounds(taichi_svo.build(exact, output="t.ssvdag", compact=True), exact)
    bits = 8 * Path("t.ssvdagdata").stat().st_size / exact.voxel_count
    assert taichi_svo.info("t.ssvdag")["payload_bits_per_voxel"] == bits < 6


def test_a_block_can_be_read_alone():
    """As docs/formats.md says."""
    exact = taichi_svo.build(blob(), 64)
    exact.save("t.svdag", compact=True)
    data = Path("t.svdagdata").read_bytes()
    magic, version, _, voxels, _ = struct.unpack_from("<8sIIQQ", data)
    entries = list(struct.iter_unpack("<QI", data[-4 - 12 * -(-voxels // 4096) : -4]))
    block = data[entries[0][0] : entries[1][0]]
    assert (magic, version, block[0], zlib.crc32(block)) == (b"SVDAGDAT", 2, 0, entries[1][1])
    planes = np.frombuffer(zlib.decompress(block[1:]), np.uint8).reshape(7, -1).astype(int)
    colors = (planes[:3].T / 32).repeat(1 + planes[5] + 256 * planes[6], axis=0)
    assert np.abs(colors - exact.colors()[4096:8192]).max() <= 4 / 255

    # A query that needs only the first block does not mind that the second is damaged.
    Path("t.svdagdata").write_bytes(data.replace(block, bytes(len(block))))
    hits = taichi_svo.load("t.svdag").raycast(exact.to_world(exact.coords()[5] + 0.5), [0, 0, 1])
    assert np.abs(hits.color - exact.colors()[5]).max() <= 4 / 255


@DAGS
@pytest.mark.parametrize("ending", ["", "data"])
def test_any_flipped_bit_is_reported(name, ending):
    taichi_svo.build(blob(2), 64, name, compact=True)
    path = Path(name + ending)
    data = path.read_bytes()
    places = np.random.default_rng(0).integers(len(data), size=30).tolist()
    for place in [*range(0, 44, 4), *places, *range(len(data) - 30, len(data), 3)]:
        flipped = bytes([data[place] ^ 1 << place % 8])
        path.write_bytes(data[:place] + flipped + data[place + 1 :])
        assert invoke("info", name, "--verify").stderr.count("Error: t.") == 1, place


def test_it_needs_a_dag():
    with pytest.raises(taichi_svo.OptionError, match="--compact"):
        taichi_svo.build(blob(1), 8, "t.octree", compact=True)


def test_a_cube_of_flat_colour():
    exact = taichi_svo.build(box((0, 0, 0), (1, 1, 1)), 64, fixed_color=(1, 0.5, 0), solid=True)
    _assert_within_bounds(taichi_svo.build(exact, output="t.svdag", compact=True), exact)


@pytest.mark.parametrize("backend", ["cpu-saved"], indirect=True)
def test_the_kernel_writes_what_numpy_does(backend, monkeypatch):
    rng, coords = np.random.default_rng(1), np.argwhere(np.ones((64,) * 3))
    normals = rng.normal(size=coords.shape)
    normals[::2] = rng.choice([-0.0, 0.0], (len(coords) // 2, 3)) - [0, 0, 1]
    normals[coords[:, 0] < 16] = normals[::2][: 16 * 64 * 64]  # Neighbours differ in a zero's sign.
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    colors = rng.integers(0, 65, coords.shape) / 64 * (coords[:, :1] >= 16)  # Half are ties.
    normals[-1] = 2  # The last block stays exact.
    tree = taichi_svo.from_coords(coords, colors=colors, normals=normals)
    tree.save("kernel.svdag", compact=True)
    monkeypatch.setattr("taichi_svo.dag.payloads.saved_host_device", lambda modules: None)
    tree.save("numpy.svdag", compact=True)
    assert contents("kernel") == contents("numpy")
