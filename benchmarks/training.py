"""Exact distances at points, and samples of many models."""

import shutil
import sys
from functools import partial
from importlib.util import find_spec

from benchmarks.measure import JOBS, Bench, job, print_table, timed

_PEERS = {"point-cloud-utils": "point_cloud_utils", "MeshLib": "meshlib"}


def run(bench: Bench) -> None:
    near = partial(job, "near_points", bench.meshes / "spot.obj")
    jobs = {
        "Spot": partial(near, 0, bench.arch, "ours"),
        "with 16 times the triangles": partial(near, 2, bench.arch, "ours"),
    }
    for name, module in _PEERS.items():
        if find_spec(module):
            jobs[f"Spot, {name}"] = partial(near, 0, bench.arch, module)
    rows = ([name, f"{timing.seconds:.2f} s"] for name, timing in bench.interleaved(jobs).items())
    print_table(
        "Signed distances at 512,000 near points, with the search structure", "mesh | time", rows
    )

    results = {}
    for count in (20, 200):
        (models := bench.folder / "models").mkdir()
        job("small_models", models, count)
        results[f"{count} models"] = bench.ours(
            "sample", models, "-o", bench.cleared() / "{stem}.npz"
        )
        if count == 200:
            results["200, a loop over trimesh and libigl"] = timed(
                sys.executable, JOBS, "sample_with_libigl", models, bench.cleared()
            )
        shutil.rmtree(models)
    bench.cleared()
    costs = ([name, f"{t.seconds:.1f} s", f"{t.megabytes:.0f} MB"] for name, t in results.items())
    print_table("250,000 samples each of models of 5,120 triangles", "job | time | peak", costs)
