"""Sparse distance fields, beside OpenVDB, and their smooth meshes."""

import json
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

from benchmarks.measure import Bench, Timing, job, print_table

_BAND, _SPOT_SIDE = 3, 1.7179


def run(bench: Bench) -> None:
    bunny = bench.meshes / "stanford-bunny.obj"

    if not bench.openvdb:
        print("\nBands are written as .vdb files, and reading those back needs --openvdb.")
        return

    def ours(size: int, *flags: object) -> Timing:
        output = bench.cleared() / "field.vdb"
        return bench.ours("distance", bunny, "-s", size, "--band", _BAND, *flags, "-o", output)

    contestants: dict[str, Callable[[], Timing]] = {
        "1024": partial(ours, 1024),
        "1024, --solid": partial(ours, 1024, "--solid"),
    }
    for warm_up in contestants.values():
        warm_up()
    theirs = partial(job, "level_set_openvdb", bunny, 1024, _BAND, python=bench.openvdb)
    contestants["1024, OpenVDB's createLevelSetFromPolygons"] = theirs
    results = bench.interleaved(contestants)
    results["4096, --solid -l 512"] = ours(4096, "--solid", "-l", 512)
    first = results["1024"].seconds
    rows = [
        [
            name,
            f"{timing.seconds:.1f} s",
            f"{timing.megabytes:.0f} MB",
            f"{timing.facts['voxels'] / 1e6:.1f} M",
            "yes" if (timing.facts | timing.read_back)["has_inside"] else "no",
            f"{timing.seconds / first:.2f}x",
        ]
        for name, timing in results.items()
    ]
    columns = "job | time | peak | voxels | negative inside | of the first"
    print_table(f"The bunny, band {_BAND}", columns, rows)


def run_meshes(bench: Bench) -> None:
    keywords = {"source": str(bench.meshes / "spot.obj"), "grid_size": 512, "solid": True}
    keywords |= {"band": _BAND, "offset": 2 * _SPOT_SIDE / 512, "arch": bench.arch}
    keywords["output"] = str(bench.cleared() / "grown.ply")
    grown = job("threads", json.dumps(keywords), bench.runs, "distance_field")
    grown.read_back = bench.read_back(json.dumps(grown.facts))
    bunny, output = bench.meshes / "stanford-bunny.obj", bench.cleared() / "bunny.stl"
    results = {
        "Spot grown by 2 voxels, 512, .ply, in a warm process": grown,
        "bunny, 2048, .stl, -l 512": bench.ours(
            "distance", bunny, "-s", 2048, "--solid", "-l", 512, "-o", output
        ),
    }
    if find_spec("meshlib"):
        peer = job("grow_with_meshlib", keywords["source"], _SPOT_SIDE / 512, keywords["offset"])
        peer.read_back = peer.facts
        results["Spot grown by MeshLib's generalOffsetMesh, with sharp edges"] = peer
    rows = (
        [name, f"{t.seconds:.2f} s", f"{t.megabytes:.0f} MB", f"{t.read_back['triangles']:,}"]
        for name, t in results.items()
    )
    print_table("Smooth meshes", "job | time | peak | triangles", rows)
