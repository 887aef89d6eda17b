"""The entry points of the installed commands."""

import sys
from functools import partial

import taichi_svo

from .process import run_and_exit

# These words rule out preloading. They are sought before parsing; a wrong guess costs only time.
_NOT_ON_THIS_CPU = {"-h", "--help", "--scheduler", "cuda", "vulkan", "metal"}


def main() -> None:
    run_and_exit(_run)


def _run() -> None:
    words = [word for argument in sys.argv[1:] for word in argument.split("=")]
    band = words[:1] == ["distance"] and "--band" in words
    if (band or words[:1] == ["build"]) and _NOT_ON_THIS_CPU.isdisjoint(words):
        taichi_svo.preload("cpu" if "cpu" in words else "auto", band=band)
    from .commands import make_app

    make_app(*sys.argv[1:2])(prog_name="taichi-svo")


def _drop_in(name: str) -> None:
    from . import drop_ins

    run_and_exit(getattr(drop_ins, name))


tri_convert = partial(_drop_in, "tri_convert")
tri_convert_binary = partial(_drop_in, "tri_convert_binary")
svo_builder = partial(_drop_in, "svo_builder")
svo_builder_binary = partial(_drop_in, "svo_builder_binary")
