"""Find the inputs of a batch, and give each its outputs, before any work."""

import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from taichi_svo.core.arguments import PathLike, as_path
from taichi_svo.core.errors import InputError, OptionError, warn
from taichi_svo.core.options import BuildOptions
from taichi_svo.formats import archives, table
from taichi_svo.pipeline.outputs import output_paths

STEM, FOLDER = "{stem}", "{folder}"


class Job(NamedTuple):
    source: Path
    outputs: tuple[Path, ...] = ()
    error: InputError | None = None  # of a folder that gave no input


class _Input(NamedTuple):
    path: Path
    folder: Path  # the one that was named, or a named file's own
    is_named: bool


def plan(
    sources: PathLike | Iterable[PathLike],
    templates: Sequence[Path],
    options: BuildOptions,
    resumes: bool,
) -> list[Job]:
    """In the order of the sources, and within a folder in that of the names."""
    names = sources if isinstance(sources, Iterable) and not isinstance(sources, str) else [sources]
    jobs: dict[tuple[str, ...], tuple[Job, bool]] = {}
    for name in names:
        for found in _inputs(as_path("The input", name), takes_voxels=not options.given_for_meshes):
            if isinstance(found, Job):
                job, is_named = found, True
            else:
                paths = output_paths([_filled_in(t, found) for t in templates], options.dag)
                job, is_named = Job(found.path, tuple(paths)), found.is_named
            jobs.setdefault(tuple(map(_key, (job.source, *job.outputs))), (job, is_named))
    outputs = {_key(path) for job, _ in jobs.values() for path in job.outputs}

    def is_earlier_output(job: Job) -> bool:
        """A mesh may be somebody's original, so it counts only if it is to stay untouched."""
        is_harmless = resumes or table.format_of(job.source).read_mesh is None
        return is_harmless and _key(job.source) in outputs and job.source not in job.outputs

    kept = [job for job, is_named in jobs.values() if is_named or not is_earlier_output(job)]
    _refuse_clashes(kept)
    return kept


def check_template(template: Path) -> None:
    if not template.suffix:
        example = template / f"{STEM}{table.OCTREE}"
        raise OptionError(f"{template}: unknown output format. For a folder, write '{example}'.")
    if unknown := set(re.findall(r"\{[a-z]+\}", str(template))) - {STEM, FOLDER}:
        warn(f"{template}: {min(unknown)} stays as it is. Only {STEM} and {FOLDER} are filled in.")


def has_fields(template: Path) -> bool:
    return STEM in str(template) or FOLDER in str(template)


def _filled_in(template: Path, found: _Input) -> Path:
    stem = found.path.parent.relative_to(found.folder) / archives.model_stem(found.path)
    # In one pass, since a name may itself hold braces.
    pieces = (piece.replace(STEM, str(stem)) for piece in str(template).split(FOLDER))
    return Path(str(found.folder).join(pieces))


def _key(path: Path) -> str:
    """Equal for two spellings of one place."""
    key = os.path.normcase(os.path.abspath(path))
    return key.casefold() if sys.platform == "darwin" else key


def _refuse_clashes(jobs: Sequence[Job]) -> None:
    sources, made_by = {_key(job.source): job for job in jobs}, dict[str, Job]()
    for job in jobs:
        for path in job.outputs:
            if (first := made_by.setdefault(_key(path), job)) is not job:
                raise OptionError(
                    f"{first.source} and {job.source} would both be written to {path}. "
                    f"Put {STEM} in the output's name, or build them in separate runs."
                )
            if sources.get(_key(path), job) is not job:
                raise OptionError(
                    f"{path}: is an input, and would be the output of {job.source}. "
                    "Write to a folder outside the inputs."
                )


def _inputs(path: Path, takes_voxels: bool) -> Iterator[_Input | Job]:
    if not os.path.isdir(path):
        yield _Input(path, path.parent, is_named=True)
        return
    unread: list[OSError] = []
    models: list[Path] = []
    for folder, subfolders, names in os.walk(path, onerror=unread.append):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        models += (Path(folder, name) for name in _models_among(names, takes_voxels))
    yield from (_Input(model, path, is_named=False) for model in models)
    for error in unread:
        message = f"{error.filename}: cannot be read ({error.strerror}). Check its permissions."
        yield Job(Path(error.filename), error=InputError(message))
    if not models and not unread:
        known = " ".join(sorted(table.file_extensions("mesh")))
        yield Job(path, error=InputError(f"{path}: is a folder without models ({known})."))


def _models_among(names: Iterable[str], takes_voxels: bool) -> list[str]:
    """Voxels beside a mesh of their name, like a.solid.binvox beside a.obj, were made from it."""
    formats = {
        name: table.format_of(Path(name.lower().removesuffix(archives.GZIP)))
        for name in sorted(names)
        if not name.startswith(".")
    }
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
