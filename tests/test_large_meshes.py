"""The paths that only large meshes take: against Python's float, and against the plain paths."""

import random
import struct
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from support.models import blob, contents

import taichi_svo
from taichi_svo.core.budget import Budget
from taichi_svo.formats.meshes import scanner
from taichi_svo.formats.meshes.statements import Dialect

on_the_cpu = pytest.mark.parametrize("backend", ["cpu", "cpu-saved"], indirect=True)


def _digits(rng, most):
    return "".join(rng.choices("0123456789", k=rng.randint(1, most)))


def _ordinary(rng):
    number = rng.uniform(-1, 1) * 10 ** rng.randint(-12, 12)
    return rng.choice([f"{number:.6f}", f"{number:.9g}", f"{number:+.8E}", repr(number)])


def _any_spelling(rng):
    digits = rng.choice([_digits(rng, 25), "." + _digits(rng, 25), _digits(rng, 9) + "."])
    digits += _digits(rng, 30) * (digits[-1] == ".") * rng.randint(0, 1)
    exponent = rng.choice(["", "", f"e{rng.randint(-70, 70)}", f"E+{rng.randint(0, 330):03}"])
    return rng.choice(["", "-", "+"]) + digits + exponent


def _near_a_tie(rng):
    low = rng.uniform(1, 2) * 2.0 ** rng.randint(-60, 70)
    tie = (Decimal(low) + Decimal(float(np.nextafter(low, np.inf)))) / 2
    return rng.choice([f"{tie:.{rng.randint(15, 27)}e}", str(2**53 + rng.randrange(99))])


def _any_bits(rng):
    return repr(struct.unpack("d", rng.randbytes(8))[0])


@on_the_cpu
@pytest.mark.parametrize(
    ("spell", "most_doubted"),
    [(_ordinary, 0.001), (_any_spelling, 0.6), (_near_a_tie, 0.9), (_any_bits, 1)],
)
def test_numbers_are_those_of_float(backend, as_if_large, monkeypatch, spell, most_doubted):
    rng, doubted, careful = random.Random(1), [], scanner.read_carefully
    words = [spell(rng) for _ in range(20_000)]
    Path("numbers").write_text("\n".join(words))
    as_if_large()
    monkeypatch.setattr(scanner, "PIECE_BYTES", 0)
    monkeypatch.setattr(
        scanner, "read_carefully", lambda *a: doubted.extend(a[1].split()) or careful(*a)
    )
    found = np.concatenate([s.values for s in scanner.scan(Path("numbers"), Dialect(), Budget())])
    assert found.tobytes() == np.array([float(word) for word in words]).tobytes()
    assert len(doubted) <= most_doubted * len(words)


def _export(name):
    mesh = blob(3)
    if name == "text.ply":
        mesh.export(name, encoding="ascii", vertex_normal=False)
    elif name == "normals.obj":
        mesh.export(name, include_normals=True)
    else:
        mesh.export(name, file_type="stl_ascii" if name == "text.stl" else None)


@pytest.mark.parametrize(
    "name", ["plain.obj", "normals.obj", "a.off", "text.stl", "text.ply", "binary.ply"]
)
def test_large_and_streamed_meshes_give_the_same_bytes(backend, as_if_large, small_chunks, name):
    def outputs(stem):
        taichi_svo.convert(name, f"{stem}.tri")
        taichi_svo.build(name, 32, f"{stem}.octree", payload=True, dag=True, arch=backend)
        return contents(stem)

    _export(name)
    expected = outputs("small")
    assert len(expected[".tridata"]) == 84 * 20 * 4**3
    as_if_large()
    assert outputs("large") == expected
    small_chunks()
    assert outputs("streamed") == expected
