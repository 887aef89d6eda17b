"""The manual's commands and snippets run, and its links lead somewhere."""

import inspect
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from support.commands import invoke, run, run_python
from support.models import blob
from support.samples import ROOT
from taichi_svo_cli import drop_ins

import taichi_svo

README, TUTORIAL = ROOT / "README.md", ROOT / "docs" / "tutorial.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]


def _blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def _commands(page):
    in_tables = re.findall(r"\| `(taichi-svo [^`]*)` \|", page.read_text(encoding="utf-8"))
    return "".join(_blocks(page, "sh")).splitlines() + in_tables


def _shown(page):
    """Return the commands that come with their output, and that."""
    return re.findall(r"^\$ (.*)\n((?:[^$\n].*\n)*)", "".join(_blocks(page, "console")), re.M)


def _without_the_machine(output):
    return re.sub(r", on \w+ in [\d.]+ s|Compiling kernels.*\n", "", output).split()


EXAMPLES = [page for page in PAGES if _commands(page) or _blocks(page, "python")]


@pytest.fixture
def model():
    run(sys.executable, ROOT / "examples" / "knot.py", "model.ply")
    Path("models").mkdir()
    for name in ("a.stl", "b.glb"):
        blob(1).export(f"models/{name}")


@pytest.mark.parametrize("page", EXAMPLES, ids=[page.stem for page in EXAMPLES])
def test_examples(page, model, monkeypatch):
    for line, expected in _shown(page):
        output = invoke(*shlex.split(line)[1:]).output
        assert _without_the_machine(output) == _without_the_machine(expected)
    for line in _commands(page):
        program, *arguments = shlex.split(line, comments=True)
        if program == "taichi-svo":
            result = invoke(*arguments)
            # The doctor is right to fail on a machine with a faulty driver.
            assert result.exit_code == 0 or arguments == ["doctor"], (line, result.stderr)
        elif program == "python":
            run(sys.executable, *arguments)
        else:
            monkeypatch.setattr(sys, "argv", [program, *arguments])
            getattr(drop_ins, program)()
    if snippets := _blocks(page, "python"):
        assert "Traceback" not in run_python("\n".join(snippets)).stderr


def test_the_tutorial_and_the_readme_have_commands_to_run():
    assert len(_shown(TUTORIAL)) > 5 and len(_commands(README)) > 5


def test_the_page_of_options_is_up_to_date():
    script = runpy.run_path(ROOT / "docs" / "write_options.py")
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"]()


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
                text = path.read_text("utf-8").lower().replace(" ", "-").replace(".", "")
                assert f"#-{heading}\n" in text, (page.name, heading)
