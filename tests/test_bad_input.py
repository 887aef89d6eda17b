"""Bad files and options get our own errors, quickly, and leave nothing behind."""

import re
from pathlib import Path

import numpy as np
import pytest
from support.fuzzing import fuzz
from support.mesh_files import BINARIES, FACES, FILES, TEXTS, VERTICES
from support.models import blob, folder_contents, random_grid

import taichi_svo

_LITTLE = BINARIES["little.ply"]
BAD_FILES = [
    *((name, b"", "empty") for name in ("a.obj", "a.ply", "a.tri", "a.glb", "a.octree", "a.npy")),
    *((name, data[:-9], "truncated|too few") for name, data in BINARIES.items()),
    ("a.obj", b"vn 0 0 1\ng empty\n", "no faces"),
    ("a.obj", TEXTS["a.obj"].replace("f 1", "f 9").encode(), "out of range"),
    ("a.obj", TEXTS["a.obj"].replace("f 1", "f 0").encode(), "out of range"),
    ("a.obj", TEXTS["a.obj"].replace("1.5", "nan").encode(), "NaN"),
    ("a.obj", TEXTS["a.obj"].replace("1.5", "1,5").encode(), "not a number"),
    ("a.off", TEXTS["a.off"].replace("1.5", "inf").encode(), "infinite"),
    ("a.off", TEXTS["a.off"].replace("4 4", "4 99999999999").encode(), "count is wrong"),
    ("a.sm", b"99999999999999 1 2 3", "count is wrong"),
    ("a.stl", TEXTS["a.stl"][:-40].encode(), "truncated"),
    ("a.ply", _LITTLE.replace(b"vertex 4", b"vertex 4000000000000"), "count is wrong"),
    ("a.ply", _LITTLE[:-4] + b"\xff\xff\xff\x7f", "out of range"),
    ("a.glb", b"glTF\2\0\0\0", "truncated"),
    ("a.tri", b"#tri 1\nntriangles 4\ngeo_only 1\nbbox 0 0 0 1 1 1\nEND\n", "missing"),
    ("a.octree", b"#octreeheader 1\ngridlength 4\nn_nodes 1\nn_data 2\nEND\n", "missing"),
    ("a.binvox", b"#binvox 1\ndim 4 4 4\ndata\n\1\5", "truncated"),
    ("a.svdag", bytes(30), "truncated"),
    ("a.npz", b"PK not really", "not an .npz"),
    ("a.tridata", bytes(36), "companion"),
    ("a.vox", b"VOX ", "not a MagicaVoxel file"),
    ("a.docx", b"hello", "unknown mesh format"),
]


@pytest.mark.parametrize(
    ("name", "data", "cause"), BAD_FILES, ids=[f"{n}-{c}" for n, _, c in BAD_FILES]
)
@pytest.mark.usefixtures("at_either_size")
def test_the_error_names_the_file_and_the_cause(name, data, cause):
    Path(name).write_bytes(data)
    with pytest.raises(taichi_svo.InputError, match=f"{re.escape(name)}.*({cause})"):
        taichi_svo.build(name, output="out.octree")
    assert list(folder_contents()) == [name]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid_size": 0}, "from 1 to"),
        ({"grid_size": 2**22}, "from 1 to"),
        ({"grid_size": 64, "voxel_size": 0.1}, "not both"),
        ({"voxel_size": -1}, "positive"),
        ({"voxel_size": 1e-9}, "needs more than"),
        ({"bounds": (0, 0, 0, -1, 1, 1)}, "low corner"),
        ({"memory_limit": 8}, "at least 16"),
        ({"color": "pink"}, "Unknown colour mode"),
        ({"fixed_color": (255, 0, 0)}, "from 0 to 1"),
        ({"color": "normal", "geometry_only": True}, "no colours"),
        ({"arch": "opengl"}, "Unknown back end"),
        ({"progress": True}, "must be a function"),
        ({"texture": 5}, "must be a path"),
        ({"output": "a.txt"}, "unknown output format"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(taichi_svo.OptionError, match=message):
        taichi_svo.build((VERTICES, FACES), **options)


@pytest.mark.parametrize(
    "source",
    [
        42,
        "absent.obj",
        ".",
        (VERTICES, [(0, 1, 4)]),
        (VERTICES, [(0, 1, -1)]),
        (VERTICES, []),
        ([1, 2], FACES),
        (VERTICES, [(0, 1, 1.5)]),
    ],
)
def test_bad_sources(source):
    with pytest.raises(taichi_svo.InputError):
        taichi_svo.build(source, 4)


def _write_seeds():
    for name, data in FILES.items():
        Path(name).write_bytes(data)
    uvs = "mtllib rich.mtl\nusemtl m\nvt 0 1\nvn 0 0 1\nf 1/1/1 2/1/1 3/1/1 4/1/1 -1//1\n"
    Path("rich.obj").write_text(TEXTS["a.obj"] + uvs, encoding="utf-8")
    Path("rich.mtl").write_text("newmtl m\nKd 1 0.5 0\nmap_Kd -s 1 1 1 a.png\n")
    blob(0).export("rich.ply")
    taichi_svo.convert("a.obj")
    taichi_svo.build("a.obj", 8, ["t.octree", "t.svdag", "t.npz"], levels=True)
    taichi_svo.from_dense(random_grid(1, 8, 0.2)).save(["t.binvox", "t.moctree", "t.npy"])
    taichi_svo.distance_field("t.npy", 4, "field.npz")


@pytest.mark.parametrize(
    ("victim", "opened"),
    [
        *((name, name) for name in (*FILES, "rich.obj", "rich.ply", "a.tri", "field.npz")),
        *((f"t.{kind}",) * 2 for kind in ("octree", "svdag", "binvox", "moctree", "npy", "npz")),
        *((f"t.octree{rest}", "t.octree") for rest in ("nodes", "data", ".json")),
        ("t.svdagdata", "t.svdag"),
        ("rich.mtl", "rich.obj"),
        ("a.tridata", "a.tri"),
    ],
)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.timeout(120)
def test_fuzzing_gives_results_or_our_errors(victim, opened):
    def read():
        facts = taichi_svo.info(opened, verify=True)
        if not facts["nodes"] and facts["voxels"] is not None:  # a distance field
            return facts
        tree = taichi_svo.build(opened, 2, payload=True)
        assert np.isin(tree.coords(), [0, 1]).all()
        return facts, tree.colors().tobytes()

    _write_seeds()
    fuzz(victim, read)


@pytest.mark.parametrize("name", ["a.obj", "rich.obj", "a.off", "a.stl", "rich.ply"])
@pytest.mark.filterwarnings("ignore")
@pytest.mark.timeout(120)
def test_kernels_and_the_careful_reader_agree_on_damaged_text(name, as_if_large):
    outcomes = []

    def read():
        outcomes.append(None)
        outcomes[-1] = taichi_svo.convert(name, "out.tri").with_suffix(".tridata").read_bytes()
        return outcomes[-1]

    for _ in range(2):
        _write_seeds()
        fuzz(name, read)
        as_if_large()
    assert outcomes[: len(outcomes) // 2] == outcomes[len(outcomes) // 2 :]
