"""Run the benchmark and print its tables. It needs Linux or macOS, and 20 GB of disk."""

import argparse
import compileall
import os
import platform
import tempfile
from pathlib import Path

from benchmarks import assemblies, band, batch, cluster, library, scale, speed, symmetry, training
from benchmarks.measure import Bench

_ROOT = Path(__file__).resolve().parent.parent
_SUITES = {
    "speed": speed.run,
    "memory": scale.run_memory,
    "growth": scale.run_growth,
    "dags": scale.run_dags,
    "solids": scale.run_solids,
    "batch": batch.run,
    "band": band.run,
    "meshes": band.run_meshes,
    "assemblies": assemblies.run,
    "training": training.run,
    "symmetry": symmetry.run,
    "voxelizers": library.run_voxelizers,
    "threads": library.run_threads,
    "tracing": library.run_tracing,
    "rays": library.run_rays,
    "traffic": library.run_traffic,
    "cluster": cluster.run,
}


def main() -> None:
    samples = Path(os.environ.get("TAICHI_SVO_DATA", _ROOT.parent / "shared" / "data"))
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_SUITES, default=list(_SUITES))
    parser.add_argument("--arch", choices=["cpu", "cuda", "vulkan", "metal"], default="cpu")
    parser.add_argument("--runs", type=int, default=5, help="for each median")
    parser.add_argument(
        "--meshes",
        type=Path,
        default=samples / "meshes",
        help="has stanford-bunny.obj, fandisk.obj, spot.obj and spot_texture.png",
    )
    parser.add_argument("--peer", type=Path, help="the folder of ooc_svo_builder's four programs")
    parser.add_argument("--open3d", metavar="PYTHON", help="an interpreter that has Open3D")
    parser.add_argument("--openvdb", metavar="PYTHON", help="an interpreter that has pyopenvdb")
    parser.add_argument("--folder", type=Path, default=Path(), help="on the disk to write to")
    given = parser.parse_args()
    if not (given.meshes / "stanford-bunny.obj").exists():
        parser.error("--meshes must be a folder with stanford-bunny.obj; see docs/performance.md")
    for package in ("taichi_svo", "cli"):  # as installing a wheel does
        compileall.compile_dir(_ROOT / package, quiet=1)
    print(f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, --arch {given.arch}")
    with tempfile.TemporaryDirectory(prefix="benchmark-", dir=given.folder) as folder:
        peer = given.peer and given.peer.absolute()
        bench = Bench(
            given.meshes,
            Path(folder).absolute(),
            given.arch,
            given.runs,
            peer,
            given.open3d,
            given.openvdb,
        )
        for name in given.only:
            _SUITES[name](bench)


if __name__ == "__main__":
    main()
