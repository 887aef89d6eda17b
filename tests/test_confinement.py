"""Which files a model may pull in."""

import gzip
import os
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support.commands import TAICHI_SVO, invoke, run
from support.gltf import RED, TRIANGLE, Gltf, colors_of, png

import taichi_svo

WHITE = (255, 255, 255)
OBJ = "mtllib m.mtl\nusemtl a\nv 0 0 0\nv 1 0 0\nv 0 1 0\nvt 0 0\nf 1/1 2/1 3/1\n"
posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs links and pipes")


@pytest.fixture(autouse=True)
def _private_files(_runtime):
    Path("models").mkdir()
    Path("private").mkdir()
    Path("private/red.png").write_bytes(png([[RED]]))
    Path("private/points.bin").write_bytes(np.array(TRIANGLE, "f4").tobytes())


def _ways_out(name):
    whole = Path("private", name).absolute().as_posix()
    return [whole, f"file://{whole}", f"../private/{name}", "../" * 20 + whole[1:]]


def _model(texture):
    Path("models/m.obj").write_text(OBJ)
    Path("models/m.mtl").write_text(f"newmtl a\nmap_Kd {texture}\n")
    return "models/m.obj"


def _zipped(*names):
    with zipfile.ZipFile("models/m.zip", "w") as archive:
        for name in names:
            archive.write(f"models/{name}", name)
    return "models/m.zip"


def test_a_zip_takes_no_texture_from_outside():
    shutil.copy("private/red.png", "models/beside.png")
    for name in [*_ways_out("red.png"), "beside.png"]:
        assert colors_of(_model(name)) == {RED}
        with pytest.warns(taichi_svo.SvoWarning, match="is not in the archive"):
            assert colors_of(_zipped("m.obj", "m.mtl")) == {WHITE}


def test_no_buffer_comes_from_outside():
    for name in _ways_out("points.bin"):
        model = Gltf()
        model.mesh()
        model.fields["buffers"][0]["uri"] = name
        assert taichi_svo.info(model.save("models/m.gltf"))["triangles"] == 1
        with pytest.raises(taichi_svo.InputError, match="is not in the archive"):
            taichi_svo.info(_zipped("m.gltf"))
        for command in ("info", "convert", "build"):
            assert "--confine" in invoke(command, "models/m.gltf", "--confine").stderr


@posix
def test_a_link_in_a_zip_is_not_followed():
    _model("link.png")
    link = zipfile.ZipInfo("link.png")
    link.create_system, link.external_attr = 3, 0o120777 << 16
    with zipfile.ZipFile(_zipped("m.obj", "m.mtl"), "a") as archive:
        archive.writestr(link, _ways_out("red.png")[0])
    with pytest.warns(taichi_svo.SvoWarning, match="link.png"):
        assert colors_of("models/m.zip") == {WHITE}


@posix
@pytest.mark.parametrize("name", ["models/m.obj", "models/m.obj.gz"])
def test_confine_holds_plain_files_to_their_folder(name):
    Path("models/m.obj.gz").write_bytes(gzip.compress(OBJ.encode()))
    Path("models/link.png").symlink_to("../private/red.png")
    Path("models/door").symlink_to("../private")
    for texture in [*_ways_out("red.png"), "link.png", "door/red.png"]:
        _model(texture)
        assert colors_of(name) == {RED}
        with pytest.warns(taichi_svo.SvoWarning, match="--confine"):
            assert colors_of(name, confine=True) == {WHITE}
    shutil.copytree("private", "models/own")
    _model("own/../own/red.png")
    assert colors_of(name, confine=True) == {RED}


@posix
def test_confine_covers_companions_that_are_links():
    taichi_svo.convert((TRIANGLE, [[0, 1, 2]]), "private/m.tri")
    shutil.copy("private/m.tri", "models")
    Path("models/m.tridata").symlink_to("../private/m.tridata")
    assert taichi_svo.build("models/m.tri", 2).voxel_count
    with pytest.raises(taichi_svo.InputError, match="--confine"):
        taichi_svo.build("models/m.tri", 2, confine=True)


@posix
@pytest.mark.parametrize("name", ["t.svdag.json", "t.svdagdata", "t.octree.json"])
def test_a_pipe_is_never_opened_as_a_companion(name):
    taichi_svo.from_coords([[0, 0, 0]], colors=[[1.0, 0, 0]]).save(["t.svdag", "t.octree"])
    Path(name).unlink()
    os.mkfifo(name)
    main = name.removesuffix(".json").removesuffix("data")
    result = run("timeout", 30, *TAICHI_SVO, "info", main, status=1)
    assert f"{name}: is not a regular file" in result.stderr
