"""The sizes and times of .ssvdag files and compact payloads."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.measure import TAICHI_SVO, Bench, Timing, print_table, timed

# The bytes of SymVox's own .ssvdag files.
_SYMVOX = {
    ("stanford-bunny", 1024): 909_122,
    ("stanford-bunny", 4096): 11_004_432,
    ("fandisk", 1024): 273_546,
    ("fandisk", 4096): 2_646_436,
}


def run(bench: Bench) -> None:
    header = "job | .svdag | .ssvdag | time | size | bits a voxel | of SymVox's size"
    print_table("Symmetric DAGs", header, _symmetric_rows(bench))
    header = "job | time | bits a voxel of geometry | of payload"
    print_table("Compact payloads", header, [_compact_row(bench)])


def _main_file(build: Timing) -> Path:
    return Path(build.facts["outputs"][0])


def _symmetric_rows(bench: Bench) -> Iterator[list[object]]:
    for (name, size), theirs in _SYMVOX.items():
        build = partial(bench.build, bench.meshes / f"{name}.obj", "-s", size)
        build(suffix=".ssvdag")
        both = {suffix: partial(build, suffix=suffix) for suffix in (".svdag", ".ssvdag")}
        plain, symmetric = bench.interleaved(both).values()
        ours = _main_file(symmetric).stat().st_size
        yield [
            f"{name}, {size}",
            f"{plain.seconds:.1f} s",
            f"{symmetric.seconds:.1f} s",
            f"{symmetric.seconds / plain.seconds:.2f}x",
            f"{ours:,}",
            f"{8 * ours / symmetric.facts['voxels']:.2f}",
            f"{ours / theirs:.2%}",
        ]


def _compact_row(bench: Bench) -> list[object]:
    spot = bench.meshes / "spot.obj", "--texture", bench.meshes / "spot_texture.png", "--compact"
    bench.build(*spot, "-s", 64, suffix=".ssvdag")
    timing = bench.build(*spot, "-s", 2048, suffix=".ssvdag")
    facts = timed(*TAICHI_SVO, "info", _main_file(timing), "--json").facts
    bits = (f"{facts[name]:.2f}" for name in ("bits_per_voxel", "payload_bits_per_voxel"))
    return ["textured Spot, 2048", f"{timing.seconds:.1f} s", *bits]
