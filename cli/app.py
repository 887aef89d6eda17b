"""The subcommands of taichi-svo, as one Typer application."""

from typing import Annotated

import typer

import taichi_svo

from . import building, inspecting, showing

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    building.build,
    building.convert,
    building.export,
    inspecting.info,
    building.distance,
    showing.render,
    showing.view,
    inspecting.doctor,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"taichi-svo {taichi_svo.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Exact, out-of-core sparse voxel octrees and DAGs from triangle meshes."""
