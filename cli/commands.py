"""The subcommands of taichi-svo, gathered into a Typer application."""

from importlib import import_module
from typing import Annotated

import typer

import taichi_svo

_MODULES = {
    "build": "building",
    "convert": "converting",
    "export": "building",
    "info": "inspecting",
    "distance": "distances",
    "sample": "sampling",
    "render": "showing",
    "view": "showing",
    "doctor": "inspecting",
}


def make_app(first_word: str = "") -> typer.Typer:
    """Return the application. If the word names a command, skip the others' slow imports."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for name in [first_word] if first_word in _MODULES else _MODULES:
        app.command()(getattr(import_module(f".{_MODULES[name]}", __package__), name))
    return app


def _print_version(asked: bool) -> None:
    if asked:
        print(f"taichi-svo {taichi_svo.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Exact, out-of-core sparse voxel octrees and DAGs from triangle meshes."""
