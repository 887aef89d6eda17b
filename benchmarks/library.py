"""Voxelizing in a warm process, tracing rays, and the traffic to a GPU."""

import json
import sys
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

from benchmarks.measure import Bench, job, print_table

_RAYS = 2_000_000


def run_voxelizers(bench: Bench) -> None:
    # trimesh samples points, so it finds fewer voxels; at 1024 it takes minutes.
    rows = [_beside(bench, "trimesh", 256, sys.executable, least_share=0.8)]
    if bench.open3d:
        rows.append(_beside(bench, "Open3D", 1024, bench.open3d, least_share=0.999))
    header = "peer | grid | ours | theirs | speed-up | their voxels, of ours"
    print_table("The bunny into memory, in a warm process", header, rows)


def _beside(bench: Bench, peer: str, size: int, python: str, least_share: float) -> list[object]:
    pair = {
        "ours": partial(job, "voxelize_ours", bench.bunny(), size, bench.arch),
        peer: partial(job, f"voxelize_{peer.lower()}", bench.bunny(), size, python=python),
    }
    ours, theirs = bench.interleaved(pair).values()
    share = theirs.facts["voxels"] / ours.facts["voxels"]
    if not least_share <= share <= 1.001:
        raise SystemExit(f"{peer} finds {share:.1%} of our voxels.")
    costs = (f"{timing.seconds:.2f} s, {timing.megabytes:,.0f} MB" for timing in (ours, theirs))
    return [peer, size, *costs, f"{theirs.seconds / ours.seconds:.0f}x", f"{share:.2%}"]


def run_threads(bench: Bench) -> None:
    bunny, spot = (
        {"source": str(bench.meshes / f"{name}.obj")} for name in ("stanford-bunny", "spot")
    )
    texture = {"texture": str(bench.meshes / "spot_texture.png")}
    jobs: list[tuple[str, int, str, dict[str, object]]] = [
        ("bunny", 2048, ".octree", {**bunny}),
        ("bunny", 4096, ".svdag", {**bunny}),
        ("bunny", 4096, ".ssvdag", {**bunny}),
        ("solid Spot", 1024, ".binvox", {**spot, "solid": True}),
        ("solid Spot", 1024, ".npy", {**spot, "solid": True}),
        (
            "solid open bunny, 1.1 M triangles",
            512,
            ".svdag",
            {"source": str(bench.bunny(4)), "solid": True},
        ),
        ("textured Spot, compact", 2048, ".svdag", {**spot, **texture, "compact": True}),
    ]

    def rows() -> Iterator[list[object]]:
        for name, size, suffix, options in jobs:
            output = str(bench.cleared() / f"tree{suffix}")
            keywords = options | {"grid_size": size, "output": output, "arch": bench.arch}
            facts = job("threads", json.dumps(keywords), bench.runs).facts
            bench.read_back(json.dumps(facts))
            times = f"{facts['seconds']:.2f} s", f"{facts['main_share']:.0%}"
            yield [f"{name}, {size}, {suffix}", *times]

    print_table("Builds in a warm process", "job | time | main thread's share", rows())


def run_tracing(bench: Bench) -> None:
    bench.build(bench.tri(), "-s", 256, suffix=".svdag")
    render = partial(bench.ours, "render", bench.written()[0], "--no-shadows", "--method")
    results = bench.interleaved({m: partial(render, m) for m in ("tree", "sphere", "frustum")})
    rows = []
    for method, timing in results.items():
        lookups = (timing.facts[key] for key in ("lookups_per_pixel", "pixel_level_lookups"))
        speed = f"{timing.facts['rays_per_second'] / 1e6:.1f} M"
        rows.append([method, speed, *(f"{count:.2f}" if count else "" for count in lookups)])
    header = "method | rays a second | look-ups a pixel | at the pixel level"
    print_table("The bunny at 256, 1280x720, without shadows", header, rows)


def run_rays(bench: Bench) -> None:
    if not find_spec("embreex"):
        print("\nRays are compared with the package embreex, which is not installed.")
        return
    facts = job("rays", bench.bunny(), 2048, _RAYS, bench.arch).facts
    rows = [
        [name, f"{_RAYS / facts[name] / 1e6:.2f} M", f"{facts[f'{name}_hits']:.1%}"]
        for name in ("ours", "embreex")
    ]
    print_table("Rays from all sides into the bunny at 2048", "by | rays a second | hits", rows)


def run_traffic(bench: Bench) -> None:
    arch = "vulkan" if bench.arch == "cpu" else bench.arch

    def rows() -> Iterator[list[object]]:
        for payload, suffix in ((False, ".octree"), (True, ".octree"), (False, ".svdag")):
            output = bench.cleared() / f"tree{suffix}"
            facts = job("traffic", bench.tri(payload=payload), 2048, output, arch).facts
            bench.read_back(json.dumps(facts))
            counts = (f"{facts[key]:.1f}" for key in ("launches", "waits"))
            sizes = (f"{facts[key] / 2**20:.2f} MB" for key in ("up", "down"))
            yield [f"{'payload' if payload else 'geometry'} {suffix}", *counts, *sizes]

    header = "output | launches | synchronizations | to the device | to the host"
    print_table(f"For each partition of the bunny at 2048, on {arch}", header, rows())
