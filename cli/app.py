"""All of taichi-svo, as one Typer application."""

from .commands import make_app

app = make_app()
