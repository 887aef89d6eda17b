"""Many small models in one command, beside ooc_svo_builder's two commands for each."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.measure import Bench, Timing, job, print_table, timed

_MODELS, _SIZE = 200, 256


def run(bench: Bench) -> None:
    (folder := bench.folder / "models").mkdir()
    job("small_models", folder, _MODELS)
    models = sorted(folder.iterdir())

    def ours(count: int) -> Timing:
        output = bench.cleared() / "{stem}.octree"
        return bench.ours("build", *models[:count], "-s", _SIZE, "-o", output)

    def peer(programs: Path) -> Timing:
        beside, timings = bench.cleared(), []
        for model in models:
            os.link(model, copy := beside / model.name)
            timings += [
                timed(programs / "tri_convert_binary", "-f", copy),
                timed(programs / "svo_builder_binary", "-f", copy.with_suffix(".tri"), "-s", _SIZE),
            ]
        seconds, cpu_seconds = sum(t.seconds for t in timings), sum(t.cpu_seconds for t in timings)
        return Timing(seconds, cpu_seconds, max(timing.megabytes for timing in timings), "")

    ours(2)
    contestants: dict[str, Callable[[], Timing]] = {
        f"{count} models": partial(ours, count) for count in (_MODELS // 10, _MODELS)
    }
    if bench.peer:
        contestants[f"{_MODELS} by ooc_svo_builder"] = partial(peer, bench.peer)
    results = bench.interleaved(contestants)
    whole = results[f"{_MODELS} models"].seconds
    rows = [
        [name, f"{t.seconds:.1f} s", f"{t.megabytes:.0f} MB", f"{t.seconds / whole:.2f}x"]
        for name, t in results.items()
    ]
    print_table(f"Models of 5,120 triangles, at {_SIZE}", "job | time | peak | of ours", rows)
