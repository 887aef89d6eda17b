"""--skip-existing keeps what is whole and up to date, and nothing else."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.commands import invoke
from support.gltf import BLUE, RED, png
from support.models import blob

import taichi_svo


@pytest.fixture(params=["attributes", "hidden files"])
def models(request, monkeypatch):
    if request.param == "hidden files":
        monkeypatch.setattr(os, "setxattr", lambda *_: os.stat("/no/such/thing"), raising=False)
    Path("in").mkdir()
    for name in "abcde":
        blob(1).export(f"in/{name}.ply")


def _resumed(template, *options):
    result = invoke("build", "in", "-o", template, "--skip-existing", "--json", *options)
    assert result.exit_code == 0, result.stderr
    lines = map(json.loads, result.stdout.splitlines())
    return {Path(line["input"]).stem: line.get("stale", line["status"]) for line in lines}, result


def _later_than(earlier, name):
    moment = Path(earlier).stat().st_mtime + 10
    os.utime(name, (moment, moment))


def test_what_is_damaged_or_stale_is_built_again(models):
    invoke("build", "in", "-o", "out/{stem}.svdag", "-s", 8)
    whole = Path("out/a.svdag").read_bytes()
    Path("out/a.svdag").write_bytes(b"")
    Path("out/b.svdagdata").unlink()
    _later_than("out/c.svdag", "in/c.ply")
    os.truncate("out/d.svdag", 100)
    found, result = _resumed("out/{stem}.svdag", "-s", 8, "-l", 999)
    assert found == {
        "a": "an output was empty",
        "b": "an output was incomplete",
        "c": "the input had changed",
        "d": "an output was incomplete",
        "e": "skipped",
    }
    assert "2 could not be skipped, because an output was incomplete" in result.stderr
    assert {Path(f"out/{name}.svdag").read_bytes() for name in found} == {whole}


@pytest.mark.parametrize("options", [("-s", 16), ("-s", 8, "--solid")])
def test_other_options_are_noticed_in_a_format_without_a_header(models, options):
    invoke("build", "in", "-o", "out/{stem}.npy", "-s", 8)
    hollow = np.load("out/a.npy").sum()
    assert set(_resumed("out/{stem}.npy", *options)[0].values()) == {"the options had changed"}
    assert np.load("out/a.npy").sum() > hollow
    assert set(_resumed("out/{stem}.npy", *options)[0].values()) == {"skipped"}


def test_a_record_goes_with_its_output(models):
    invoke("build", "in", "-o", "out/{stem}.npy", "-s", 8)
    taichi_svo.from_coords([[7, 7, 7]]).save("out/a.npy")
    found, result = _resumed("out/{stem}.npy", "-s", 8)
    assert found["a"] == "skipped" and "1 of the skipped inputs" in result.stderr


def test_a_texture_is_an_input_too():
    Path("in").mkdir()
    Path("in/m.obj").write_text(
        "mtllib m.mtl\nusemtl a\nv 0 0 0\nv 1 0 0\nv 0 1 0\nvt 0 0\nf 1/1 2/1 3/1"
    )
    Path("in/m.mtl").write_text("newmtl a\nmap_Kd m.png")
    for color in (RED, BLUE):
        Path("in/m.png").write_bytes(png([[color]]))
        _resumed("out/{stem}.npz", "-s", 4)
        assert tuple(taichi_svo.load("out/m.npz").colors()[0] * 255) == color


def test_trees_without_a_record_are_judged_by_their_headers(models):
    invoke("build", "in", "-o", "first/{stem}.svdag", "-s", 8)
    taichi_svo.build("in/c.ply", 16, "first/c.svdag")
    Path("out").mkdir()
    for file in Path("first").glob("[a-e].*"):
        shutil.copyfile(file, Path("out", file.name))
    Path("out/a.svdagdata").unlink()
    _later_than("out/b.svdag", "in/b.ply")
    found = _resumed("out/{stem}.svdag", "-s", 8)[0]
    assert [reason.split()[-1] for reason in found.values()] == [
        *("incomplete", "changed", "changed", "skipped", "skipped")
    ]


def test_a_mesh_that_we_did_not_write_is_never_replaced(models):
    Path("in/more").mkdir()
    Path("in/more/a.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n")
    _later_than("in/more/a.obj", "in/a.ply")
    assert _resumed("in/more/{stem}.obj", "-s", 4)[0]["a"] == "skipped"
    assert Path("in/more/a.obj").read_text().count("v") == 3
