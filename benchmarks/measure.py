"""Time whole processes. This process stays small, since a child starts with its parent's peak."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

TAICHI_SVO = (sys.executable, "-m", "taichi_svo_cli")
JOBS, _READING = (Path(__file__).with_name(name) for name in ("jobs.py", "reading.py"))
# A virtual machine writes faster into memory that was just freed, so without a pause the order of
# the contestants would matter.
_LARGE_OUTPUT, _SETTLE_SECONDS = 50 << 20, 3


@dataclass
class Timing:
    seconds: float
    cpu_seconds: float
    megabytes: float
    output: str
    read_back: dict[str, Any] = field(default_factory=dict)

    @property
    def facts(self) -> dict[str, Any]:
        """The JSON object on the last line of the output."""
        return dict(json.loads(self.output.splitlines()[-1]))


@dataclass
class Bench:
    """What the command line chose, and the folder to work in."""

    meshes: Path
    folder: Path
    arch: str
    runs: int
    peer: Path | None
    open3d: str | None
    openvdb: str | None
    _read_back: dict[object, dict[str, Any]] = field(default_factory=dict)  # By a command's words.

    def ours(self, *arguments: object, environment: Mapping[str, str] | None = None) -> Timing:
        """After the first run of each command, and outside its time, its outputs are read back."""
        backend = () if arguments[0] == "convert" else ("--arch", self.arch)
        timing = timed(*TAICHI_SVO, *arguments, *backend, "--json", environment=environment)
        if arguments not in self._read_back:
            self._read_back[arguments] = self.read_back(timing.output)
        timing.read_back = self._read_back[arguments]
        return timing

    def read_back(self, json_lines: str) -> dict[str, Any]:
        """Check the outputs that these lines name, and return what the last one holds."""
        is_vdb = '.vdb"' in json_lines
        if is_vdb and not self.openvdb:
            raise SystemExit("Reading a .vdb back needs --openvdb.")
        (stated := self.folder / "stated.jsonl").write_text(json_lines)
        return timed(self.openvdb if is_vdb else sys.executable, _READING, stated).facts

    def build(self, source: Path, *arguments: object, suffix: str = ".octree") -> Timing:
        """Build into an empty folder, whose files stay until the next build."""
        return self.ours("build", source, *arguments, "-o", self.cleared() / f"tree{suffix}")

    def cleared(self) -> Path:
        freed = sum(file.stat().st_size for file in (self.folder / "out").glob("*"))
        shutil.rmtree(self.folder / "out", ignore_errors=True)
        if freed > _LARGE_OUTPUT:
            time.sleep(_SETTLE_SECONDS)
        (self.folder / "out").mkdir()
        return self.folder / "out"

    def written(self) -> list[Path]:
        return sorted((self.folder / "out").iterdir())

    def bunny(self, split: int = 1, suffix: str = ".ply") -> Path:
        """The bunny with each edge cut into 1, 4, 8 or 24, as a binary PLY or an OBJ."""
        path = self.folder / f"bunny{split}{suffix}"
        if not path.exists():
            job("subdivide", self.meshes / "stanford-bunny.obj", split, path)
        return path

    def tri(self, split: int = 1, payload: bool = False) -> Path:
        path = self.folder / f"bunny{split}{'payload' * payload}.tri"
        if not path.exists():
            self.ours(
                "convert", self.bunny(split), "-o", path, *["--geometry-only"] * (not payload)
            )
        return path

    def interleaved(self, contestants: Mapping[str, Callable[[], Timing]]) -> dict[str, Timing]:
        """Each contestant's median run, with the highest of its peaks."""
        rounds = [{name: run() for name, run in contestants.items()} for _ in range(self.runs)]
        medians = {}
        for name in contestants:
            timings = [results[name] for results in rounds]
            middle = statistics.median_high(timing.seconds for timing in timings)
            medians[name] = next(timing for timing in timings if timing.seconds == middle)
            medians[name].megabytes = max(timing.megabytes for timing in timings)
        return medians


def timed(*command: object, environment: Mapping[str, str] | None = None) -> Timing:
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        words, variables = list(map(str, command)), {**os.environ, **(environment or {})}
        started = time.perf_counter()
        process = subprocess.Popen(words, stdout=output, stderr=errors, env=variables)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise SystemExit(f"{' '.join(words)} failed:\n{errors.read()}")
        megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return Timing(seconds, usage.ru_utime + usage.ru_stime, megabytes, output.read())


def job(*arguments: object, python: str = sys.executable) -> Timing:
    """One of `jobs`. If it times itself, that time counts."""
    timing = timed(python, JOBS, *arguments)
    timing.seconds = timing.facts.get("seconds", timing.seconds)
    return timing


def print_table(title: str, header: str, rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row at a time. ``header`` has its names between bars."""
    print(f"\n## {title}\n\n| {header} |\n|{'---|' * (header.count('|') + 1)}", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
