"""What the commands print on stdout: a summary for people, or one JSON object."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .console import Console, printable


def print_result(facts: dict[str, Any], summary: str, as_json: bool, quiet: bool = False) -> None:
    if as_json or not quiet:
        text = json.dumps(facts) if as_json else printable(summary)
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def describe_build(
    of_tree: dict[str, Any], outputs: Sequence[Path], console: Console
) -> tuple[dict[str, Any], str]:
    """Return a build's facts and summary line. ``of_tree`` comes from `Volume.describe`."""
    timing = {"seconds": console.seconds, "stages": console.finish()}
    facts = of_tree | timing | {"outputs": list(map(str, outputs))}
    return facts, summary_of_build(facts)


def summary_of_build(facts: dict[str, Any]) -> str:
    end = f"on {facts['arch']} in {facts['seconds']:.1f} s"
    if "near" in facts:
        what = "{surface:,} points on, {near:,} near and {uniform:,} around".format(**facts)
        return f"{', '.join(facts['outputs'])}: {what} the surface, {end}"
    shape = facts["shape"]
    grid = shape[0] if len(set(shape)) == 1 else " x ".join(map(str, shape))
    what = f"{facts['voxels']:,} voxels"
    if "min_distance" in facts:
        what = f"distances from {facts['min_distance']:.4g} to {facts['max_distance']:.4g}"
    return f"{', '.join(facts['outputs'])}: {what} in a grid of {grid}, {end}"


def table(facts: dict[str, Any]) -> str:
    rows = {key.replace("_", " "): value for key, value in facts.items() if value is not None}
    for entry in rows.pop("labels", []):
        sizes = f"{entry['voxels']:,} voxels, volume {entry['volume']:.6g}"
        rows[f"label {entry['label']}"] = f"{entry['name']!r}: {sizes}" if entry["name"] else sizes
    width = max(map(len, rows))
    return "\n".join(f"{name:<{width}}  {_readable(value)}" for name, value in rows.items())


def _readable(value: object) -> str:
    if isinstance(value, list):
        between = "; " if any(isinstance(item, str) for item in value) else "  "
        return between.join(map(_readable, value)) or "nothing"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
