"""Labels, booleans and volume images."""

from functools import partial
from importlib.util import find_spec

from benchmarks.measure import Bench, Timing, job, print_table


def run(bench: Bench) -> None:
    results = _masks(bench) | _labels(bench) | _booleans(bench)
    rows = ([name, f"{t.seconds:.2f} s", f"{t.megabytes:.0f} MB"] for name, t in results.items())
    print_table("Assemblies", "job | time | peak", rows)


def _masks(bench: Bench) -> dict[str, Timing]:
    makers = ["ours", *["pyvista"] * bool(find_spec("pyvista"))]
    mask = partial(job, "mask", bench.meshes / "spot.obj", 512, bench.arch)
    results = bench.interleaved(
        {f"mask of Spot in 512^3, warm, {m}": partial(mask, m) for m in makers}
    )
    counts = [timing.facts["voxels"] for timing in results.values()]
    if max(counts) > 1.001 * min(counts):
        raise SystemExit(f"The masks differ: they have {counts} voxels.")
    return results


def _labels(bench: Bench) -> dict[str, Timing]:
    job("assembly", parts := bench.folder / "parts.obj", 100)
    build = partial(bench.build, parts, "--solid", "-s", 1024, suffix=".svdag")
    jobs = {
        "100 parts, 1024, .svdag": build,
        "the same, labelled": partial(build, "--labels", "part"),
    }
    for warm_up in jobs.values():
        warm_up()
    results = bench.interleaved(jobs)
    options = "--solid", "--labels", "part", "-s", 2048, "-l", 256
    return results | {"labelled, 2048, .nrrd, -l 256": bench.build(parts, *options, suffix=".nrrd")}


def _booleans(bench: Bench) -> dict[str, Timing]:
    first, second = (bench.folder / f"{name}.svdag" for name in ("first", "second"))
    job("turned", spot := bench.meshes / "spot.obj", turned := bench.folder / "turned.ply")
    solid = partial(bench.ours, "build", "--solid", "-l", 512)
    return {
        "solid Spot, 8192, .svdag": solid(spot, "-s", 8192, "-o", first),
        "a turned copy": solid(turned, "--like", first, "-o", second),
        "one less the other": bench.build(first, "--subtract", second, "-l", 512, suffix=".svdag"),
    }
