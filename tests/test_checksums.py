"""Damage to a DAG is noticed by whoever reads all of it, and --verify says what it cannot see."""

import json
import zlib
from pathlib import Path

import numpy as np
import pytest
from support.commands import invoke
from support.models import blob

import taichi_svo

FILES = ["t.svdag", "t.svdagdata", "t.ssvdag", "t.ssvdagdata"]


def _without_checksums(name):
    fields = json.loads(Path(f"{name}.json").read_text())
    Path(f"{name}.json").write_text(json.dumps({k: v for k, v in fields.items() if "crc" not in k}))


@pytest.mark.parametrize("name", ["t.svdag", "t.ssvdag"])
def test_the_sidecar_has_the_checksums_of_whole_files(name):
    taichi_svo.build(blob(), 256, name)
    fields = json.loads(Path(f"{name}.json").read_text())
    files = (Path(name + ending).read_bytes() for ending in ("", "data"))
    assert [fields["crc32"], fields["data_crc32"]] == list(map(zlib.crc32, files))


@pytest.mark.parametrize("damaged", FILES)
@pytest.mark.parametrize("target", ["copy.npz", "copy.svdag"])
def test_no_flipped_bit_is_exported(damaged, target):
    name, path = damaged.removesuffix("data"), Path(damaged)
    taichi_svo.build(blob(2), 32, name)
    data = path.read_bytes()
    places = np.random.default_rng(0).integers(len(data), size=12).tolist()
    for place in [*range(0, 44, 4), *places, len(data) - 4]:
        path.write_bytes(data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1 :])
        result = invoke("export", name, target)
        assert (result.exit_code, result.stderr.count("Error: t.")) == (1, 1), place
        assert not Path(target).exists()


def test_verify_decodes_compact_blocks():
    """This one has sound checksums, and runs that do not add up."""
    taichi_svo.from_coords([[0, 0, 0]], colors=[[1.0, 0, 0]]).save("t.svdag", compact=True)
    header = Path("t.svdagdata").read_bytes()[:32]
    block = b"\0" + zlib.compress(bytes([32, 0, 0, 255, 255, 7, 0]))
    entry = (32 + len(block)).to_bytes(8, "little") + zlib.crc32(block).to_bytes(4, "little")
    crc = zlib.crc32(header + entry).to_bytes(4, "little")
    Path("t.svdagdata").write_bytes(header + block + entry + crc)
    with pytest.raises(taichi_svo.InputError, match="cannot be unpacked"):
        taichi_svo.info("t.svdag", verify=True)


def test_verify_finds_voxels_beyond_the_shape():
    taichi_svo.from_dense(np.ones((8, 7, 6)), crop=True).save("t.svdag")
    fields = json.loads(Path("t.svdag.json").read_text())
    Path("t.svdag.json").write_text(json.dumps(fields | {"shape": [8, 7, 5]}))
    with pytest.raises(taichi_svo.InputError, match="beyond its shape"):
        taichi_svo.info("t.svdag", verify=True)


def test_verify_says_what_it_could_not_check():
    def unchecked(name):
        return taichi_svo.info(name, verify=True)["unchecked"]

    tree = taichi_svo.build(blob(1), 16, ["t.svdag", "t.octree", "t.npz", "t.binvox"])
    colors = tree.colors()
    assert unchecked("t.svdag") == unchecked("t.npz") == []
    assert "colours" in unchecked("t.octree")[0] and "no checksum" in unchecked("t.binvox")[0]
    _without_checksums("t.svdag")
    assert len(unchecked("t.svdag")) == 2
    assert "no checksum" in invoke("info", "t.svdag", "--verify").stdout
    assert np.array_equal(taichi_svo.load("t.svdag").colors(), colors)
