"""Whole processes beside ooc_svo_builder, a direct write and Taichi's own start-up."""

import os
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import Bench, Timing, job, print_table, timed


class _Build(NamedTuple):
    name: str
    size: int
    split: int = 1  # of the bunny's edges
    payload: bool = False  # and levels
    from_obj: bool = False  # for which the peer's time is that of its two commands


_BUILDS = [
    _Build("1.1 M triangles, OBJ, 1024", 1024, split=4, from_obj=True),
    _Build("4.4 M triangles, 512", 512, split=8),
    _Build("4.4 M triangles, 2048", 2048, split=8),
    _Build("bunny, 1024", 1024),
    _Build("bunny, 2048", 2048),
    _Build("bunny, 4096", 4096),
    _Build("bunny, payload and levels, 2048", 2048, payload=True),
]


def run(bench: Bench) -> None:
    header = "job | ours | peak | ooc_svo_builder | speed-up | direct write | our stages"
    print_table("Builds", header, (_build_row(bench, case) for case in _BUILDS))
    print_table("Converting and starting", "job | ours | beside | ratio", _others(bench))


def _linked(bench: Bench, *files: Path) -> Path:
    """The peer writes beside its input."""
    folder = bench.cleared()
    for file in files:
        os.link(file, folder / file.name)
    return folder / files[0].name


def _build_row(bench: Bench, case: _Build) -> list[object]:
    name, size, split, payload, from_obj = case
    model = bench.bunny(split, ".obj") if from_obj else bench.tri(split, payload)
    ours = partial(bench.build, model, "-s", size, *["--levels"] * payload)
    voxels, written = ours().facts["voxels"], sum(file.stat().st_size for file in bench.written())

    def peer(folder: Path) -> Timing:
        program = folder / ("svo_builder" if payload else "svo_builder_binary")
        source = _linked(bench, model, *[model.with_suffix(".tridata")] * (not from_obj))
        converting = timed(folder / "tri_convert_binary", "-f", source).seconds if from_obj else 0
        timing = timed(
            program, "-f", source.with_suffix(".tri"), "-s", size, *["-levels"] * payload
        )
        timing.seconds += converting
        found = re.search(r"Total amount of voxels: (\d+)", timing.output)
        if not found or abs(int(found[1]) / voxels - 1) > 1e-3:
            raise SystemExit(f"{program} does not find about {voxels} voxels. Build it again.")
        return timing

    contestants: dict[str, Callable[[], Timing]] = {"ours": ours}
    contestants["write"] = lambda: job("write", bench.cleared() / "bytes", written)
    if bench.peer:
        contestants["peer"] = partial(peer, bench.peer)
    results = bench.interleaved(contestants)
    mine, theirs = results["ours"], results.get("peer")
    stages = mine.facts["stages"].items()
    return [
        name,
        f"{mine.seconds:.2f} s",
        f"{mine.megabytes:.0f} MB",
        f"{theirs.seconds:.1f} s, {theirs.megabytes:.0f} MB" if theirs else "",
        f"{theirs.seconds / mine.seconds:.1f}x" if theirs else "",
        f"{results['write'].seconds:.2f} s",
        ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in stages if seconds >= 0.01),
    ]


def _others(bench: Bench) -> Iterator[list[object]]:
    def convert(*flags: str) -> Timing:
        return bench.ours("convert", _linked(bench, bench.bunny(8)), *flags)

    def peer(program: Path) -> Timing:
        return timed(program, "-f", _linked(bench, bench.bunny(8)))

    for program, flags in (("tri_convert", []), ("tri_convert_binary", ["--geometry-only"])):
        pair: dict[str, Callable[[], Timing]] = {"ours": partial(convert, *flags)}
        if bench.peer:
            pair[program] = partial(peer, bench.peer / program)
        yield _compared(bench, " ".join(["convert 4.4 M triangles", *flags]), pair)

    small = partial(bench.build, bench.tri(), "-s", 64)
    start = f"import taichi; taichi.init(taichi.{bench.arch})"
    bare = partial(timed, sys.executable, "-c", start, environment={"TI_SKIP_VERSION_CHECK": "ON"})
    yield _compared(bench, "bunny at 64", {"ours": small, "bare Taichi": bare})
    if folder := bench.peer:

        def small_peer() -> Timing:
            source = _linked(bench, bench.tri(), bench.tri().with_suffix(".tridata"))
            return timed(folder / "svo_builder_binary", "-f", source, "-s", 64)

        yield _compared(bench, "bunny at 64", {"ours": small, "ooc_svo_builder": small_peer})
    from_obj = partial(bench.build, bench.meshes / "stanford-bunny.obj", "-s", 256)
    imports = partial(timed, sys.executable, "-c", "import numpy, typer")
    yield _compared(bench, "bunny, OBJ, 256", {"ours": from_obj, "NumPy and Typer": imports})

    def with_cache(cold: bool, *arguments: object) -> Timing:
        cache = bench.folder / "cache"
        if cold:
            shutil.rmtree(cache, ignore_errors=True)
        options = "-s", 64, "-o", bench.cleared() / "tree.octree"
        return bench.ours(
            "build", *arguments, *options, environment={"TAICHI_SVO_CACHE": str(cache)}
        )

    everything = bench.tri(payload=True), "--levels", "--dag"
    for name, arguments in (("geometry", (bench.tri(),)), ("payload, levels and DAG", everything)):
        pair = {key: partial(with_cache, key == "ours", *arguments) for key in ("ours", "warm")}
        yield _compared(bench, f"cold cache, {name}", pair)


def _compared(bench: Bench, name: str, pair: dict[str, Callable[[], Timing]]) -> list[object]:
    results = bench.interleaved(pair)
    ours = results.pop("ours").seconds
    beside = "".join(f"{other} {timing.seconds:.2f} s" for other, timing in results.items())
    ratio = "".join(f"{ours / timing.seconds:.2f}x" for timing in results.values())
    return [name, f"{ours:.2f} s", beside, ratio]
