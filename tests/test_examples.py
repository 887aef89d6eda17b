"""The programs in examples/."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
import trimesh
from PIL import Image
from support.commands import run
from support.samples import ROOT


def _numbers_from(name, pattern, *arguments):
    output = run(sys.executable, ROOT / "examples" / name, *arguments).stdout
    return [float(number) for number in re.findall(pattern, output)]


def test_the_knot_is_closed_and_coloured():
    run(sys.executable, ROOT / "examples" / "knot.py", "knot.ply")
    mesh = trimesh.load("knot.ply")
    assert mesh.is_volume and mesh.visual.kind == "vertex"


@pytest.mark.slow
def test_particles_bounce_and_never_get_inside():
    bounces, inside = _numbers_from("bouncing_particles.py", r"(\d+) (?:bounces|particles)")
    assert bounces > 5000 and inside == 0


def test_the_deforming_mesh_changes_every_frame():
    counts = _numbers_from("deforming_mesh.py", r"(\d+) voxels")
    assert len(set(counts)) == 10 and 0 < max(counts) < 1.5 * min(counts)


def test_the_solid_holds_the_meshs_volume():
    voxels, mesh = _numbers_from("trimesh_to_numpy.py", r"(?:volume|mesh of) ([\d.]+)")
    assert mesh < voxels < 1.3 * mesh


def test_particles_slide_and_never_get_inside():
    slid, inside = _numbers_from("sliding_particles.py", r"(\d+) (?:particles|times)")
    assert slid > 3000 and inside == 0


@pytest.mark.slow
def test_the_gallery_shows_four_different_pictures():
    run(sys.executable, ROOT / "examples" / "gallery.py", ".", 8)
    pictures = [np.asarray(Image.open(path)) for path in Path().glob("*.png")]
    assert len({picture.tobytes() for picture in pictures}) == 4
    assert all(picture.std() > 10 for picture in pictures)


def test_the_assembly_has_its_parts_volumes():
    housing, lens, wire = _numbers_from("assembly.py", r"(\d+) mm", ".")
    assert wire == pytest.approx(np.pi * 4 * np.hypot(52, 12), rel=0.02)
    assert housing + lens == pytest.approx(40 * 24 * 24 - wire * 40 / 52, rel=0.002)
    assert Path("assembly.vti").exists() and Image.open("assembly.png").size == (800, 500)


def test_shards_are_read_by_forked_workers():
    Path("models").mkdir()
    for number in range(3):
        trimesh.creation.icosphere(2, number + 1).export(f"models/{number}.ply")
    shares = _numbers_from("training_shards.py", r"(\d+)% of", "models", "shards")
    assert len(shares) == 3 and 35 < min(shares) <= max(shares) < 55
