"""Voxelizing in a warm process, tracing rays, and the traffic to a GPU."""

from collections.abc import Callable, Iterator
from functools import partial

from benchmarks.measure import Bench, Timing, job, print_table

# The least share of our voxels that each must find. trimesh samples points, and so finds fewer.
_LEAST_SHARES = {"taichi-svo": 1.0, "Open3D": 0.99, "trimesh": 0.5}


def run_voxelizers(bench: Bench) -> None:
    mesh = bench.bunny(), 1024
    jobs: dict[str, Callable[[], Timing]] = {
        "taichi-svo": partial(job, "voxelize_ours", *mesh, bench.arch),
        "trimesh": partial(job, "voxelize_trimesh", *mesh),
    }
    if bench.open3d:
        jobs["Open3D"] = partial(job, "voxelize_open3d", *mesh, python=bench.open3d)
    results = bench.interleaved(jobs)
    ours, rows = results["taichi-svo"], []
    for name, timing in results.items():
        voxels = timing.facts["voxels"]
        if not _LEAST_SHARES[name] <= voxels / ours.facts["voxels"] <= 1.01:
            raise SystemExit(f"{name} finds {voxels} voxels, and we find {ours.facts['voxels']}.")
        times = f"{timing.seconds:.2f} s", f"{timing.seconds / ours.seconds:.0f}x"
        rows.append([name, *times, f"{timing.megabytes:.0f} MB", f"{voxels:,}"])
    header = "library | time | of ours | peak | voxels"
    print_table("The bunny at 1024 into memory, in a warm process", header, rows)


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


def run_traffic(bench: Bench) -> None:
    arch = "vulkan" if bench.arch == "cpu" else bench.arch

    def rows() -> Iterator[list[object]]:
        for payload, suffix in ((False, ".octree"), (True, ".octree"), (False, ".svdag")):
            output = bench.cleared() / f"tree{suffix}"
            facts = job("traffic", bench.tri(payload=payload), 2048, output, arch).facts
            counts = (f"{facts[key]:.1f}" for key in ("launches", "waits"))
            sizes = (f"{facts[key] / 2**20:.2f} MB" for key in ("up", "down"))
            yield [f"{'payload' if payload else 'geometry'} {suffix}", *counts, *sizes]

    header = "output | launches | synchronizations | to the device | to the host"
    print_table(f"For each partition of the bunny at 2048, on {arch}", header, rows())
