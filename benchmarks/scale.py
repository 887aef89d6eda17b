"""Large meshes, large grids and tight memory limits."""

import hashlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks.measure import Bench, Timing, print_table

_ALLOWANCE = 250
_TILTED = "v 0 0 0.1\nv 1 0.45 0\nv 0.33 1 1\nf 1 2 3\n"
_CORNERS = (
    "v 0 0 0\nv 1e-4 0 0\nv 0 1e-4 1e-4\nf 1 2 3\nv 1 1 1\nv .9999 1 1\nv 1 .9999 .9999\nf 4 5 6\n"
)


def run_memory(bench: Bench) -> None:
    print_table("Memory", "job | -l | time | peak | bound | result", _memory_rows(bench))


def run_dags(bench: Bench) -> None:
    print_table("DAGs", "job | -l | time | peak | bound | result", _dag_rows(bench))


def run_growth(bench: Bench) -> None:
    def convert(split: int) -> Timing:
        return bench.ours("convert", bench.bunny(split), "-o", bench.cleared() / "m.tri", "-l", 256)

    def build(split: int) -> Timing:
        return bench.build(bench.tri(split), "-s", 4096, "-l", 256)

    def rows() -> Iterator[list[object]]:
        for run in (convert, build):
            run(8)
            small, large = bench.interleaved({str(n): partial(run, n) for n in (8, 24)}).values()
            yield [
                run.__name__,
                *map(_cost, (small, large)),
                f"{large.seconds / small.seconds:.1f}x",
            ]

    print_table("Nine times the triangles, under -l 256", "job | 4.4 M | 40 M | growth", rows())


def run_solids(bench: Bench) -> None:
    def solid(name: str, size: int) -> Timing:
        return bench.build(bench.meshes / f"{name}.obj", "-s", size, "--solid", suffix=".svdag")

    solid("stanford-bunny", 1024)
    jobs = [("spot", 4096), ("stanford-bunny", 4096), ("stanford-bunny", 8192)]
    results = bench.interleaved(
        {f"{name}, {size}": partial(solid, name, size) for name, size in jobs}
    )
    seconds = [timing.seconds for timing in results.values()]
    rows = [
        [
            name,
            _cost(timing),
            f"{timing.facts['voxels'] / 1e9:.1f} G",
            f"{timing.seconds / before:.2f}x",
        ]
        for (name, timing), before in zip(results.items(), seconds[:1] + seconds, strict=False)
    ]
    print_table("Solid DAGs", "job | cost | voxels | of the row above", rows)
    _crop(bench, partial(solid, "spot", 4096))
    _floods(bench)


def _floods(bench: Bench) -> None:
    spot, options = bench.meshes / "spot.obj", ("-s", 4096, "-l", 256)
    fills = {"--solid": ["--solid"], "--fill outer": ["--fill", "outer"]}
    fills["--seal of 4 voxels"] = ["--seal", "0.0017"]
    builds = {
        n: partial(bench.build, spot, *options, *f, suffix=".svdag") for n, f in fills.items()
    }
    for flags in fills.values():
        bench.build(spot, "-s", 1024, *flags, suffix=".svdag")
    results = bench.interleaved(builds)
    first = results["--solid"].seconds
    rows = [
        [n, _cost(t), f"{t.facts['voxels']:,}", f"{t.seconds / first:.2f}x"]
        for n, t in results.items()
    ]
    print_table("Spot's solid DAG at 4096, under -l 256", "fill | cost | voxels | ratio", rows)


def _crop(bench: Bench, build: Callable[[], Timing]) -> None:
    whole = bench.folder / "whole.svdag"
    bench.ours("build", bench.meshes / "spot.obj", "-s", 4096, "--solid", "-o", whole)
    crop = partial(bench.build, whole, "--crop", suffix=".svdag")
    crop()
    built, cropped = bench.interleaved({"build": build, "crop": crop}).values()
    if cropped.facts["voxels"] != built.facts["voxels"]:
        raise SystemExit("Cropping changed the number of voxels.")
    row = [_cost(built), _cost(cropped), f"{cropped.seconds / built.seconds:.2f}x"]
    print_table("Solid Spot at 4096, from .svdag to .svdag", "build | crop | ratio", [row])


def _cost(timing: Timing) -> str:
    return f"{timing.seconds:.1f} s, {timing.megabytes:.0f} MB"


def _row(name: str, limit: int, timing: Timing, result: str = "") -> list[object]:
    peak, bound = f"{timing.megabytes:.0f} MB", f"{limit + _ALLOWANCE} MB"
    return [name, limit, f"{timing.seconds:.1f} s", peak, bound, result]


def _digest(files: list[Path]) -> bytes:
    digest = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
    return digest.digest()


def _check_same(digests: set[bytes], name: str) -> str:
    if len(digests) != 1:
        raise SystemExit(f"{name}: the memory limit changed the output.")
    return "same bytes"


def _per_voxel(timing: Timing) -> str:
    voxels = timing.facts["voxels"]
    return f"{voxels / 1e6:,.0f} M voxels, {timing.seconds / voxels * 1e9:.0f} ns each"


def _memory_rows(bench: Bench) -> Iterator[list[object]]:
    def convert(split: int, limit: int) -> Timing:
        output = bench.cleared() / "mesh.tri"
        return bench.ours("convert", bench.bunny(split), "-o", output, "-l", limit)

    def build(split: int, limit: int) -> Timing:
        return bench.build(bench.tri(split), "-s", 4096, "-l", limit)

    for warm_up in (convert, build):
        warm_up(8, 256)
    for split, name in ((8, "4.4 M triangles"), (24, "40 M triangles")):
        jobs = {
            f"convert {name}": partial(convert, split),
            f"build {name}, 4096": partial(build, split),
        }
        for title, run in jobs.items():
            yield _row(title, 8192, run(8192))
            digests, timing = {_digest(bench.written())}, run(256)
            yield _row(title, 256, timing, _check_same(digests | {_digest(bench.written())}, title))

    bench.build(bench.bunny(4, ".obj"), "-s", 64)
    from_obj = bench.build(bench.bunny(8, ".obj"), "-s", 2048, "-l", 64)
    yield _row("build 4.4 M triangles from OBJ, 2048", 64, from_obj)

    tilted, corners = bench.folder / "tilted.obj", bench.folder / "corners.obj"
    tilted.write_text(_TILTED)
    corners.write_text(_CORNERS)
    cases = {
        "bunny, 8192": (bench.tri(), 2048),
        "bunny, 8192 ": (bench.tri(), 128),
        "one tilted triangle, 8192": (tilted, 2048),
    }
    builds = {
        n: partial(bench.build, s, "-s", 8192, "-l", limit) for n, (s, limit) in cases.items()
    }
    for name, timing in bench.interleaved(builds).items():
        yield _row(name.strip(), cases[name][1], timing, _per_voxel(timing))
    yield _row("two objects at opposite corners, 2^20", 2048, bench.build(corners, "-s", 2**20))
    options = "-s", 2048, "--levels", "--dag", "-l", 16
    bench.build(bench.tri(payload=True), "-s", 64, "--levels", "--dag")
    yield _row(
        "bunny, payload, levels and DAG, 2048", 16, bench.build(bench.tri(payload=True), *options)
    )


def _dag_rows(bench: Bench) -> Iterator[list[object]]:
    def dag_row(name: str, limit: int, timing: Timing) -> list[object]:
        voxels, size = timing.facts["voxels"], bench.written()[0].stat().st_size
        sizes = f"{size / 2**20:,.1f} MB, {8 * size / voxels:.2g} bits each"
        return _row(name, limit, timing, f"{voxels / 1e9:,.2f} G voxels, {sizes}")

    fandisk = bench.meshes / "fandisk.obj"
    bench.build(fandisk, "-s", 1024, suffix=".svdag")
    bench.build(bench.tri(), "-s", 64)
    both = {
        s: partial(bench.build, bench.tri(), "-s", 4096, suffix=s) for s in (".octree", ".svdag")
    }
    octree, dag = bench.interleaved(both).values()
    yield dag_row(
        f"bunny, 4096 ({dag.seconds / octree.seconds:.2f}x its .octree's time)", 2048, dag
    )
    digests = set()
    for limit in (2048, 32):
        timing = bench.build(bench.tri(), "-s", 8192, "-l", limit, suffix=".svdag")
        digests.add(_digest(bench.written()))
        yield dag_row("bunny, 8192", limit, timing)
    _check_same(digests, "bunny, 8192")
    yield dag_row("bunny, 32768", 2048, bench.build(bench.tri(), "-s", 32768, suffix=".svdag"))
    yield dag_row("fandisk, 65536", 2048, bench.build(fandisk, "-s", 65536, suffix=".svdag"))
