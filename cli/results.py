"""What the commands print on stdout: a summary for people, or one JSON object."""

import json
import sys
from typing import Any

import taichi_svo

from .console import Console, printable


def print_result(facts: dict[str, Any], summary: str, as_json: bool, quiet: bool = False) -> None:
    if as_json or not quiet:
        text = json.dumps(facts) if as_json else printable(summary)
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def describe_build(tree: "taichi_svo.Tree", console: Console) -> tuple[dict[str, Any], str]:
    outputs = tree.outputs
    facts = {
        "grid_size": tree.grid_size,
        "shape": tree.shape,
        "voxels": tree.voxel_count,
        "nodes": tree.node_count,
        "arch": tree.arch,
        "seconds": console.seconds,
        "stages": console.finish(),
        "payload": tree.has_payload,
        "origin": tree.origin,
        "side": tree.side,
        "voxel_size": tree.voxel_size,
        "outputs": [str(path) for path in outputs],
    }
    grid = tree.shape[0] if len(set(tree.shape)) == 1 else " x ".join(map(str, tree.shape))
    summary = (
        f"{', '.join(map(str, outputs))}: {tree.voxel_count:,} voxels in "
        f"a grid of {grid}, on {tree.arch} in {console.seconds:.1f} s"
    )
    return facts, summary


def table(facts: dict[str, Any]) -> str:
    rows = {key.replace("_", " "): value for key, value in facts.items() if value is not None}
    width = max(map(len, rows))
    return "\n".join(f"{name:<{width}}  {_readable(value)}" for name, value in rows.items())


def _readable(value: object) -> str:
    if isinstance(value, list):
        return "  ".join(map(_readable, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
