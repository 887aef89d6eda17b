"""Find the inputs of a batch, and give each its outputs, before any work."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from taichi_svo.core.arguments import PathLike, as_path
from taichi_svo.core.errors import InputError, OptionError, warn
from taichi_svo.core.job_options import BatchOptions
from taichi_svo.formats import archives, table
from taichi_svo.pipeline.outputs import distinct_paths
from taichi_svo.storage.publish import SLICE

STEM, NAME = "{stem}", "{name}"
_FIELDS = (STEM, NAME, "{ext}", "{folder}")
_FIELD = re.compile(r"\{[a-z]+\}")


class Job(NamedTuple):
    source: Path
    outputs: tuple[Path, ...] = ()
    error: InputError | None = None  # set for a folder that gave no input


class _Input(NamedTuple):
    path: Path
    folder: Path  # the one that was named, or a named file's own
    is_named: bool


def plan(
    sources: PathLike | Iterable[PathLike],
    outputs_of: Callable[[list[Path]], list[Path]],
    options: BatchOptions,
) -> list[Job]:
    """Return the jobs in the order of the sources, and within a folder in that of the names.

    ``outputs_of`` checks the names of one job's outputs, and adds any that the options imply.
    """
    templates = distinct_paths(options.output)
    for template in templates:
        _check_template(template)
    outputs_of(templates)
    jobs: dict[tuple[str, ...], tuple[Job, bool]] = {}
    for path in _named(sources):
        for found in _inputs(path, options):
            if isinstance(found, Job):
                job, is_named = found, True
            else:
                paths = outputs_of([_filled_in(template, found) for template in templates])
                job, is_named = Job(found.path, tuple(paths)), found.is_named
            jobs.setdefault(tuple(map(_key, (job.source, *job.outputs))), (job, is_named))
    outputs = {_key(path) for job, _ in jobs.values() for path in job.outputs}

    def is_earlier_output(job: Job) -> bool:
        """Return whether the input is another job's output, and may safely be passed over."""
        is_harmless = options.skip_existing or table.format_of(job.source).read_mesh is None
        return is_harmless and _key(job.source) in outputs and job.source not in job.outputs

    kept = [job for job, is_named in jobs.values() if is_named or not is_earlier_output(job)]
    _refuse_clashes(kept)
    return kept


def listed_inputs(sources: PathLike | Iterable[PathLike], options: BatchOptions) -> list[Path]:
    """Return the inputs that are to be merged. An earlier output in a folder is none of them."""
    outputs, paths = set(map(_key, distinct_paths(options.output))), []
    for found in (found for path in _named(sources) for found in _inputs(path, options)):
        if isinstance(found, Job):
            raise found.error or InputError(found.source)
        paths += [found.path] * (found.is_named or _key(found.path) not in outputs)
    return paths


def _named(sources: PathLike | Iterable[PathLike]) -> Iterator[Path]:
    names = sources if isinstance(sources, Iterable) and not isinstance(sources, str) else [sources]
    return (as_path("The input", name) for name in names)


def _check_template(template: Path) -> None:
    if not template.suffix:
        example = template / f"{STEM}{table.OCTREE}"
        raise OptionError(f"{template}: unknown output format. For a folder, write '{example}'.")
    if unknown := set(_FIELD.findall(str(template))) - {*_FIELDS, SLICE}:
        warn(f"{template}: {min(unknown)} stays as it is. Only {', '.join(_FIELDS)} are filled in.")


def has_fields(template: Path) -> bool:
    return any(field in str(template) for field in _FIELDS)


def _filled_in(template: Path, found: _Input) -> Path:
    below, stem = found.path.parent.relative_to(found.folder), archives.model_stem(found.path)
    extension = found.path.name[len(stem) + 1 :]
    meanings = (below / stem, below / found.path.name, extension, found.folder)
    values = dict(zip(_FIELDS, map(str, meanings), strict=True))
    # This takes one pass, since a name may itself hold braces.
    return Path(_FIELD.sub(lambda field: values.get(field[0], field[0]), str(template)))


def _key(path: Path) -> str:
    """Return a key that is equal for different spellings of one path."""
    key = os.path.normcase(os.path.abspath(path))
    return key.casefold() if sys.platform == "darwin" else key


def _refuse_clashes(jobs: Sequence[Job]) -> None:
    sources, made_by = {_key(job.source): job for job in jobs}, dict[str, Job]()
    for job in jobs:
        for path in job.outputs:
            if (first := made_by.setdefault(_key(path), job)) is not job:
                raise OptionError(
                    f"{first.source} and {job.source} would both be written to {path}. "
                    + _remedy_for_clash(first.source, job.source)
                )
            if sources.get(_key(path), job) is not job:
                raise OptionError(
                    f"{path}: is an input, and would be the output of {job.source}. "
                    "Write to a folder outside the inputs."
                )


def _remedy_for_clash(first: Path, second: Path) -> str:
    if archives.model_stem(first) != archives.model_stem(second):
        return f"Put {STEM} in the output's name."
    if first.name != second.name:
        return f"Put {NAME} or {{ext}} in the output's name, or choose files with --include."
    return f"Name a folder that holds both and use {STEM}, or put {{folder}} in the output's name."


def _is_included(below_folder: Path, patterns: Sequence[str]) -> bool:
    """Return whether a pattern matches a file's name or relative path, in any letter case."""
    spellings = below_folder.name.lower(), below_folder.as_posix().lower()
    return not patterns or any(fnmatchcase(s, p.lower()) for s in spellings for p in patterns)


def _inputs(path: Path, options: BatchOptions) -> Iterator[_Input | Job]:
    if not os.path.isdir(path):
        yield _Input(path, path.parent, is_named=True)
        return
    unread: list[OSError] = []
    models: list[Path] = []
    takes_voxels = not options.given_for_meshes
    for folder, subfolders, names in os.walk(path, onerror=unread.append):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        below = Path(folder).relative_to(path)
        included = (name for name in names if _is_included(below / name, options.patterns))
        models += (
            Path(folder, name)
            for name in _models_among(included, takes_voxels, bool(options.patterns))
        )
    yield from (_Input(model, path, is_named=False) for model in models)
    for error in unread:
        message = f"{error.filename}: cannot be read ({error.strerror}). Check its permissions."
        yield Job(Path(error.filename), error=InputError(message))
    if not models and not unread:
        sought = (
            end
            for end in table.file_extensions("mesh")
            if table.format_of(Path("a" + end)).is_sought
        )
        known = " ".join(sorted(sought))
        wanted = f"that match {' or '.join(options.patterns)}" if options.patterns else f"({known})"
        yield Job(path, error=InputError(f"{path}: is a folder without models {wanted}."))


def _models_among(names: Iterable[str], takes_voxels: bool, are_chosen: bool) -> list[str]:
    """Return the inputs among the names. Voxels named after a mesh beside them are left out."""
    formats = {
        name: table.format_of(Path(name.lower().removesuffix(archives.GZIP)))
        for name in sorted(names)
        if not name.startswith(".")
    }
    formats = {name: entry for name, entry in formats.items() if entry.is_sought or are_chosen}
    meshes = {
        n for n, entry in formats.items() if entry.read_mesh or entry.extension in archives.ZIPS
    }
    stems = {name.partition(".")[0] for name in meshes}
    return [
        name
        for name, entry in formats.items()
        if name in meshes
        or (takes_voxels and entry.read_voxels and name.partition(".")[0] not in stems)
    ]
