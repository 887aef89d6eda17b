"""No cluster, one worker and two, on loopback. Each is single-threaded and held to one core."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from benchmarks.measure import Bench, Timing, print_table


def run(bench: Bench) -> None:
    header = "output | workers | time | speed-up | client's CPU time | its share"
    print_table("The bunny at 8192 on a cluster", header, _rows(bench))


def _rows(bench: Bench) -> Iterator[list[object]]:
    for suffix in (".octree", ".svdag"):
        clusters = {str(n): partial(_build, bench, n, suffix) for n in (1, 2)}
        local = partial(bench.build, bench.tri(), "-s", 8192, suffix=suffix)
        bench.build(bench.tri(), "-s", 64, suffix=suffix)  # so that the kernels are in the cache
        results = bench.interleaved({"none": local, **clusters})
        for workers, timing in results.items():
            times = f"{timing.seconds:.1f} s", f"{results['1'].seconds / timing.seconds:.2f}x"
            share = timing.cpu_seconds / (
                timing.cpu_seconds + timing.facts.get("worker_seconds", 0)
            )
            yield [suffix, workers, *times, f"{timing.cpu_seconds:.2f} s", f"{share:.1%}"]


def _build(bench: Bench, count: int, suffix: str) -> Timing:
    import psutil  # which comes with Dask

    contact = bench.folder / "scheduler.json"
    contact.unlink(missing_ok=True)
    with ExitStack() as stack:
        stack.enter_context(_dask("scheduler", "--port", "0", "--scheduler-file", str(contact)))
        while not (contact.exists() and contact.read_text().strip().endswith("}")):
            time.sleep(0.1)
        address, workers = json.loads(contact.read_text())["address"], []
        for number in range(count):
            arguments = address, "--nthreads", "1", "--no-nanny", "--memory-limit", "0"
            pid = stack.enter_context(_dask("worker", *arguments))
            if sys.platform == "linux":
                os.sched_setaffinity(pid, {sorted(os.sched_getaffinity(0))[number]})
            workers.append(psutil.Process(pid))
        build = partial(bench.build, bench.tri(), "--scheduler", address, suffix=suffix)
        for _ in range(2):  # until all workers have joined and loaded their kernels
            build("-s", 2048)
        before = sum(sum(worker.cpu_times()[:2]) for worker in workers)
        timing = build("-s", 8192)
        spent = sum(sum(worker.cpu_times()[:2]) for worker in workers) - before
    timing.output = json.dumps(timing.facts | {"worker_seconds": spent})
    return timing


@contextmanager
def _dask(*arguments: str) -> Iterator[int]:
    command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    environment = {**os.environ, "TI_CPU_MAX_NUM_THREADS": "1"}
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, env=environment) as process:
        try:
            yield process.pid
        finally:
            process.kill()
