"""The manual's commands and snippets run, and its links lead somewhere."""

import inspect
import re
import shlex
import sys
from pathlib import Path

import pytest
from support.commands import invoke, run, run_python
from support.models import blob
from support.samples import ROOT
from taichi_svo_cli import drop_ins

import taichi_svo

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def _pages_with(language):
    pages = [page for page in PAGES if _blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=[page.stem for page in pages])


@pytest.fixture
def model():
    run(sys.executable, ROOT / "examples" / "knot.py", "model.ply")
    Path("models").mkdir()
    for name in ("a.stl", "b.glb"):
        blob(1).export(f"models/{name}")


@_pages_with("sh")
def test_commands(page, model, monkeypatch):
    for line in "".join(_blocks(page, "sh")).splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "taichi-svo":
            result = invoke(*arguments)
            # The doctor is right to fail on a machine with a faulty driver.
            assert result.exit_code == 0 or arguments == ["doctor"], (line, result.stderr)
        else:
            monkeypatch.setattr(sys, "argv", [program, *arguments])
            getattr(drop_ins, program)()


@_pages_with("python")
def test_snippets(page, model):
    assert "Traceback" not in run_python("\n".join(_blocks(page, "python"))).stderr


def _public_members():
    for module in (taichi_svo, taichi_svo.kernels):
        for name in module.__all__:
            member = getattr(module, name)
            yield name, member
            for key, value in vars(member).items() if inspect.isclass(member) else ():
                if key[0] != "_" and (callable(value) or isinstance(value, property)):
                    yield f"{name}.{key}", value


def test_every_public_name_and_argument_is_described():
    for name, member in _public_members():
        assert member.__doc__, name
        for argument in inspect.signature(member).parameters if inspect.isfunction(member) else ():
            assert argument == "self" or re.search(rf"\b{argument}\b", member.__doc__), name


def test_links():
    for page in PAGES:
        for target, heading in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if heading:
                assert f"#-{heading}\n" in path.read_text("utf-8").lower().replace(" ", "-")
