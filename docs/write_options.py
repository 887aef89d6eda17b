"""Write options.md from the commands' own declarations. A test fails while it is out of date."""

from collections import defaultdict
from enum import Enum
from pathlib import Path
from typing import Any

import typer
from taichi_svo_cli.commands import make_app

PAGE = Path(__file__).with_name("options.md")
INTRODUCTION = """# Options

<!-- Do not edit this page. Run `python docs/write_options.py`. -->

These are the options of all [commands](cli.md), by name. In Python most are keywords of the
same name, such as `voxel_size` for `--voxel-size`.

| option | commands | meaning |
|---|---|---|
"""


def _spelling(option: Any) -> str:
    choices = "|".join(map(str, getattr(option.type, "choices", ())))
    value = "" if option.is_flag else option.metavar or choices or option.name.upper()
    names = sorted(option.opts, key=len, reverse=True) + option.secondary_opts
    return f"{', '.join(names)} {value}".strip()


def _meaning(option: Any) -> str:
    default = option.default.value if isinstance(option.default, Enum) else option.default
    is_shown = isinstance(default, str | int | float) and not option.is_flag
    meaning = f"{option.help} Default: {default}." if is_shown else option.help
    return str(meaning).replace("*", r"\*").replace("<", r"\<")


def page() -> str:
    users = defaultdict(list)
    group: Any = typer.main.get_command(make_app())
    for name, command in group.commands.items():
        for option in command.params:
            if option.param_type_name == "option":
                users[_spelling(option), _meaning(option)].append(name)
    rows = (
        [f"`{spelling}`", ", ".join(names), meaning]
        for (spelling, meaning), names in sorted(users.items(), key=lambda row: row[0][0])
    )
    lines = (" | ".join(cell.replace("|", r"\|") for cell in row) for row in rows)
    return INTRODUCTION + "".join(f"| {line} |\n" for line in lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
