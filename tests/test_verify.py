"""info --verify finds damage."""

from pathlib import Path

import numpy as np
import pytest
from support.models import NODE_RECORD, blob

import taichi_svo


@pytest.fixture(autouse=True, params=["whole", "in pieces"])
def _tree(request, _runtime, small_chunks):
    tree = taichi_svo.build(blob(2), 32, "t.octree", dag=True)
    if request.param == "in pieces":
        small_chunks(200)
    for name in ("t.octree", "t.svdag"):
        assert taichi_svo.info(name, verify=True)["voxels"] == len(tree.coords())


def _assert_refused(name, cause):
    with pytest.raises(taichi_svo.InputError, match=cause):
        taichi_svo.info(name, verify=True)


@pytest.mark.parametrize("name", ["t.octreenodes", "t.octreedata", "t.svdag", "t.svdagdata"])
def test_truncation(name):
    Path(name).write_bytes(Path(name).read_bytes()[:-8])
    _assert_refused("t.octree" if "octree" in name else "t.svdag", f"{name}: truncated")


@pytest.mark.parametrize("place", [0, 50, -1])
@pytest.mark.parametrize(
    "damage", ["far pointer", "cycle", "shared children", "far data", "lost child"]
)
def test_damaged_octree_nodes(damage, place):
    nodes = np.fromfile("t.octreenodes", NODE_RECORD)
    inner = np.flatnonzero(nodes["offsets"].max(axis=1) > 0)
    index = inner[place]
    if damage == "far data":
        nodes["data"][index] = 10**7
    elif damage == "lost child":
        nodes["offsets"][index, nodes["offsets"][index].argmax()] = -1
    else:
        targets = {"far pointer": 2**63, "cycle": index, "shared children": nodes["base"][inner[7]]}
        nodes["base"][index] = targets[damage]
    nodes.tofile("t.octreenodes")
    _assert_refused("t.octree", "damaged")


@pytest.mark.parametrize("target", [0, 2, 10**6])
@pytest.mark.parametrize("place", [0, 300, -1])
def test_damaged_dag_pointers(place, target):
    words = np.fromfile("t.svdag", "<u4")
    words[11 + np.flatnonzero(words[11:] > 255)[place]] = target
    words.tofile("t.svdag")
    _assert_refused("t.svdag", "damaged")
    with pytest.raises(taichi_svo.InputError):
        taichi_svo.load("t.svdag").contains([0, 0, 0])


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("t.octree", "n_nodes ", "n_nodes 1"),
        ("t.octree", "n_data ", "n_data 1"),
        ("t.octree", "gridlength 32", "gridlength 16"),
        ("t.octree", "gridlength 32", "gridlength 64"),
        ("t.octree.json", '"voxels": ', '"voxels": 1'),
        ("t.svdag.json", '"voxels": ', '"voxels": 1'),
        ("t.svdag.json", '"version": 1', '"version": 4'),
    ],
)
def test_wrong_counts(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))
    _assert_refused(name.removesuffix(".json"), r"t\.(octree|svdag)")
