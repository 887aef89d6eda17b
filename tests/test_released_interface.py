"""Every name, argument and flag of a release is still there, in its place and with its default.

A line of stored/*/interface.txt is a name and its parameters; a star marks a keyword-only one.
Each listing has what is new since the one before.
"""

import inspect
from operator import attrgetter

import pytest
from support.commands import invoke
from support.samples import ROOT

import taichi_svo

LINES = [
    line.split(";")
    for listing in sorted(ROOT.glob("tests/stored/*/interface.txt"))
    for line in listing.read_text().splitlines()
]


def _spelled(parameter):
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return parameter.name + default


def test_the_listing_is_there():
    assert len(LINES) > 50


@pytest.mark.parametrize("line", LINES, ids=[name for name, *_ in LINES])
def test_still_there(line):
    name, *released = line
    if name.startswith("taichi-svo "):
        words = invoke(name.split()[1], "--help").stdout.replace(",", " ").split()
        assert set(released) <= set(words)
        return
    member = attrgetter(name)(taichi_svo)
    if released:
        now = inspect.signature(member).parameters.values()
        by_position = [_spelled(p) for p in now if p.kind is p.POSITIONAL_OR_KEYWORD]
        positional = [parameter for parameter in released if not parameter.startswith("*")]
        assert by_position[: len(positional)] == positional
        assert {parameter.lstrip("*") for parameter in released} <= set(map(_spelled, now))
        added = [p for p in now if p.name not in "".join(released) and p.kind is not p.VAR_KEYWORD]
        assert all(p.default is not p.empty for p in added)
