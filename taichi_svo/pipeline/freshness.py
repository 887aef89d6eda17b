"""Record what outputs are made from, and tell later whether they can stay."""

import json
import os
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from taichi_svo.core.errors import SvoError
from taichi_svo.core.job_options import BatchOptions, JobOptions
from taichi_svo.core.options import ShapeOptions
from taichi_svo.formats import table
from taichi_svo.storage.provenance import Provenance
from taichi_svo.storage.publish import Output

EMPTY = "an output was empty"
INCOMPLETE = "an output was incomplete"
OUTDATED = "the input had changed"
OTHER_OPTIONS = "the options had changed"

# These say where and how a job runs, and change nothing in its result.
_IRRELEVANT = {field.name for group in (JobOptions, BatchOptions) for field in fields(group)}
_IRRELEVANT = _IRRELEVANT - {"threshold", "confine"} | {"dag"}


def record(outputs: Iterable[Output], source: Path, options: JobOptions) -> None:
    """Note each output's options and inputs. Call it once the outputs know their inputs."""
    for output in outputs:
        inputs = {_from_folder_of(source, file): _size(file) for file in (source, *output.inputs)}
        output.provenance = Provenance(_relevant(options), inputs)
        output.needs_provenance = isinstance(options, BatchOptions) and options.skip_existing


def why_stale(source: Path, outputs: Sequence[Path], options: JobOptions) -> str | None:
    """Return why outputs that are all there must be made again, or None if they can stay."""
    return next(filter(None, (_why_stale(source, path, options) for path in outputs)), None)


def _why_stale(source: Path, output: Path, options: JobOptions) -> str | None:
    if not _size(output):
        return EMPTY
    made, entry = Provenance.of(output), table.format_of(output)
    if made is None and entry.read_mesh:  # It may be somebody's original.
        return None
    if made is None:
        companions = map(source.with_suffix, table.format_of(source).companions)
        reason = _judged_by_header(source, output, options) if entry.is_tree else None
        return reason or (OUTDATED if _is_older(output, [source, *companions]) else None)
    if any(_size(output.with_name(output.stem + end)) != n for end, n in made.sizes.items()):
        return INCOMPLETE
    inputs = {source.parent / name: size for name, size in made.inputs.items()}
    has_changed = source.name not in made.inputs or any(_size(p) != n for p, n in inputs.items())
    if has_changed or _is_older(output, inputs):
        return OUTDATED
    return OTHER_OPTIONS if made.options != _relevant(options) else None


def _judged_by_header(source: Path, tree: Path, options: JobOptions) -> str | None:
    """Return why a tree without a record, such as a copy, is stale by its header, or None."""
    try:
        grid = table.read_voxels(tree, options.budget).layout.grid
    except SvoError:
        return INCOMPLETE
    size = options.only(ShapeOptions).placement.size
    is_placed_anew = table.format_of(source).read_mesh is not None
    return OTHER_OPTIONS if is_placed_anew and size not in (None, max(grid.shape)) else None


def _is_older(output: Path, inputs: Iterable[Path]) -> bool:
    made = output.stat().st_mtime_ns
    return any(os.path.exists(file) and file.stat().st_mtime_ns > made for file in inputs)


def _relevant(options: JobOptions) -> dict[str, Any]:
    """Return the options that affect the result, as JSON values so that they compare equal."""

    def plain(value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else np.asarray(value).tolist()

    given = {name: value for name, value in options.given.items() if name not in _IRRELEVANT}
    for name in given.keys() & {"texture", "like", "subtract", "intersect"}:
        given[name] = _as_names(given[name])
    if "channels" in given:
        arrays = ((c, np.array(values, c.dtype)) for c, values in given["channels"].items())
        given["channels"] = {repr(c): zlib.crc32(array.tobytes()) for c, array in arrays}
    if options.parsed_threshold:
        given["threshold"] = vars(options.parsed_threshold)
    return dict(json.loads(json.dumps(given, default=plain)))


def _as_names(source: Any) -> Any:
    """Return the full names of some inputs. What is in memory is never the same twice."""
    if isinstance(source, list | tuple) and len(source) < 1000:
        return list(map(_as_names, source))
    return os.path.abspath(source) if isinstance(source, str | os.PathLike) else os.urandom(4).hex()


def _from_folder_of(source: Path, file: Path) -> str:
    try:
        return os.path.relpath(file, source.parent)
    except ValueError:  # It lies on another drive.
        return os.path.abspath(file)


def _size(file: Path) -> int | None:
    return file.stat().st_size if os.path.isfile(file) else None
