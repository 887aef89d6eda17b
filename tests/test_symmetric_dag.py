""".ssvdag, SymVox's other files, and copying DAGs node by node."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support import oracle
from support.commands import invoke
from support.fuzzing import fuzz
from support.models import blob, box, contents, random_grid, voxel_set
from support.samples import sample

import taichi_svo
from taichi_svo.dag.levels import tables

SYMVOX_FILES = ["6.svdag", "6-multi.svdag", "6.ssvdag", "6.esvdag", "6.ussvdag"]


def _mirrored_motifs(seed, size):
    """An asymmetric whole of mirrored parts, some of which are symmetric themselves."""
    rng, grid = np.random.default_rng(seed), np.zeros((size,) * 3, bool)
    for width in (width for width in (16, 8, 4) if width < size):
        motifs = [random_grid(seed + n, width, 0.05) for n in range(4)]
        motifs += [motifs[0] | motifs[0][::-1], motifs[1] | motifs[1][:, ::-1, ::-1]]
        for corner in rng.integers(0, size // width, (30, 3)) * width:
            image = np.flip(motifs[rng.integers(6)], np.flatnonzero(rng.integers(0, 2, 3)))
            grid[tuple(slice(low, low + width) for low in corner)] = image
    return grid


@pytest.mark.parametrize("depth", [3, 4, 6])
def test_an_independent_reader_finds_the_voxels_in_the_fewest_nodes(backend, depth):
    grid = _mirrored_motifs(depth, 2**depth)
    taichi_svo.from_dense(grid, arch=backend).save("t.ssvdag")
    assert oracle.read_ssvdag(Path("t.ssvdag"))[0] == voxel_set(grid)
    assert Path("t.ssvdag").read_bytes()[36] % 4 == 0  # SymVox's viewer uploads four at a time
    assert taichi_svo.info("t.ssvdag", verify=True)["nodes"] == oracle.mirror_classes(
        np.argwhere(grid), depth
    )
    assert np.array_equal(taichi_svo.load("t.ssvdag").to_dense(), grid)


@pytest.mark.slow
def test_long_pointers_and_the_same_bytes_within_any_limit(backend, small_chunks, monkeypatch):
    grid = random_grid(0, 128, 0.07)
    grid[64:] = grid[63::-1]
    taichi_svo.from_dense(grid).save("whole.ssvdag")
    voxels, leaves = oracle.read_ssvdag(Path("whole.ssvdag"))
    assert voxels == voxel_set(grid) and leaves > 8192
    small_chunks()
    monkeypatch.setattr(tables, "_LEAST_WINDOW", 5000)
    taichi_svo.from_dense(grid, arch=backend).save("split.ssvdag")
    assert contents("split") == contents("whole")
    assert np.array_equal(taichi_svo.load("split.ssvdag").to_dense(), grid)


@pytest.mark.parametrize("name", SYMVOX_FILES)
def test_symvox_files(name):
    path = sample(f"symvox/bunny_{name}")
    expected = oracle.read_svdag(sample("symvox/bunny_6.svdag"))[0]
    tree = taichi_svo.load(path)
    assert voxel_set(tree) == expected and tree.contains(list(expected)).all()
    assert taichi_svo.info(path, verify=True)["voxels"] == 14_027
    assert (
        invoke("export", path, "t.ssvdag").exit_code
        == invoke("export", path, "t.svdag").exit_code
        == 0
    )
    assert oracle.read_ssvdag(Path("t.ssvdag")) == oracle.read_ssvdag(
        sample("symvox/bunny_6.ssvdag")
    )
    assert taichi_svo.info("t.svdag")["nodes_per_level"] == oracle.dag_level_sizes(expected, 6)
    assert np.isfinite(taichi_svo.render(path, size=(16, 16), samples=1).distances[8, 8])


@pytest.mark.parametrize(
    ("name", "symvox_bytes"), [("stanford-bunny", 909_122), ("fandisk", 273_546)]
)
def test_no_larger_than_symvox(name, symvox_bytes):
    taichi_svo.build(sample(f"meshes/{name}.obj"), 1024, "t.ssvdag")
    assert Path("t.ssvdag").stat().st_size <= symvox_bytes


@pytest.mark.parametrize(
    "options", [{}, {"geometry_only": True}, {"solid": True, "payload": False}]
)
def test_between_the_formats_nothing_changes(options):
    taichi_svo.build(blob(), 50, ["first.svdag", "first.ssvdag"], crop=True, **options)
    taichi_svo.load("first.svdag").save("second.ssvdag")
    taichi_svo.build("second.ssvdag", output="second.svdag")
    assert contents("second") == contents("first")


@pytest.mark.timeout(60)
def test_copying_a_dag_costs_its_nodes():
    """It has 2**63 voxels."""
    taichi_svo.build(
        box((-1,) * 3, (2,) * 3), 2**21, "a.svdag", solid=True, bounds=(0, 0, 0, 1, 1, 1)
    )
    taichi_svo.load("a.svdag").save("b.ssvdag")
    assert taichi_svo.build("b.ssvdag", output="c.svdag").voxel_count == 2**63
    assert taichi_svo.build("c.svdag", 2**20, "d.svdag").voxel_count == 2**60


def test_a_coarser_copy_equals_a_coarser_build():
    taichi_svo.build(blob(), 128, "fine.ssvdag")
    for size in (4, 32):
        taichi_svo.build("fine.ssvdag", size, "copied.svdag", geometry_only=True)
        taichi_svo.build(blob(), size, "built.svdag", geometry_only=True)
        assert contents("copied") == contents("built")


def test_empty_and_tiny_trees():
    taichi_svo.from_coords([], 16).save("t.ssvdag")
    assert (
        taichi_svo.info("t.ssvdag", verify=True)["voxels"]
        == len(taichi_svo.load("t.ssvdag").coords())
        == 0
    )
    with pytest.raises(taichi_svo.OptionError, match="5 or more"):
        taichi_svo.build(blob(1), 4, "small.ssvdag")


@pytest.mark.parametrize("name", SYMVOX_FILES[1:])
@pytest.mark.filterwarnings("ignore")
def test_fuzzing(name):
    shutil.copyfile(sample(f"symvox/bunny_{name}"), name)
    fuzz(name, lambda: taichi_svo.load(name).coords(level=4).tobytes(), trials=40)
