"""The options that say how a job reads its input, where it runs, and where its result goes."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Annotated, Any, TypeAlias

from taichi_svo.core.arguments import (
    ARCHS,
    DEFAULT_MEMORY_LIMIT,
    PathLike,
    Progress,
    check_arch,
    check_choice,
    checked_progress,
    positive_number,
)
from taichi_svo.core.assembly import LABELINGS, AssemblyOptions
from taichi_svo.core.budget import Budget
from taichi_svo.core.declare import Option
from taichi_svo.core.errors import OptionError
from taichi_svo.core.finish import MeshOutputOptions
from taichi_svo.core.options import Options, TreeOptions
from taichi_svo.core.threshold import Threshold

Arch: TypeAlias = Annotated[
    str,
    Option(
        "The back end. auto joins a running Taichi, or takes CUDA if it works, else the CPU.",
        choices=("auto", *ARCHS),
    ),
]
OnProgress: TypeAlias = Annotated[
    Progress | None,
    Option("Called with a stage's name and the share of it that is done.", is_flag=False),
]
Outputs: TypeAlias = Annotated[
    PathLike | Iterable[PathLike] | None,
    Option("One path or several, whose extensions pick formats. Default: memory.", is_flag=False),
]


@dataclass(frozen=True, kw_only=True)
class FileOptions(Options):
    """The options of every function that opens a file."""

    confine: Annotated[bool, Option("Let a model name only files below its own folder.")] = False
    memory_limit: Annotated[
        float, Option("In MB, beside what Python and Taichi take.", "-l", "MB")
    ] = DEFAULT_MEMORY_LIMIT
    temp_dir: Annotated[
        PathLike | None, Option("For scratch files. Default: the output's folder.", metavar="DIR")
    ] = None

    @property
    def budget(self) -> Budget:
        return Budget.from_megabytes(self.memory_limit, self.temp_dir)


@dataclass(frozen=True, kw_only=True)
class VoxelFileOptions(FileOptions):
    """The options of a function whose file may hold voxels."""

    threshold: Annotated[
        float | str | None,
        Option(
            "Of an array: set the cells that exceed T, or with '<T' those below it. "
            "Default: those that are not zero.",
            metavar="T",
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.parsed_threshold

    @cached_property
    def parsed_threshold(self) -> Threshold | None:
        return None if self.threshold is None else Threshold.parse(self.threshold)


@dataclass(frozen=True)
class JobOptions(VoxelFileOptions):
    """The options of a function that makes a volume."""

    output: Outputs = None
    _: KW_ONLY
    arch: Arch = "auto"
    scheduler: Annotated[
        str | None, Option("The address of a Dask scheduler, or 'local'.", metavar="ADDRESS")
    ] = None
    client: Annotated[
        Any, Option("Instead of a scheduler, a ``distributed.Client``.", is_flag=False)
    ] = None
    progress: OnProgress = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_arch(self.arch)
        checked_progress(self.progress)

    @property
    def is_clustered(self) -> bool:
        return self.scheduler is not None or self.client is not None


@dataclass(frozen=True, kw_only=True)
class BuildOptions(JobOptions, TreeOptions, AssemblyOptions, MeshOutputOptions):
    labels: Annotated[
        str | None,
        Option(
            "Number each voxel by its input, object or material. The later one wins.",
            choices=LABELINGS,
        ),
    ] = None
    dag: Annotated[bool, Option("Also write an .svdag beside the .octree.")] = False
    compact: Annotated[
        bool, Option("Compress a DAG's payload: colours within 4/255, normals within 2 degrees.")
    ] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("labeling", self.labels or "file", LABELINGS)


@dataclass(frozen=True)
class _OutputFirst:
    """A last base class that makes ``output`` a batch's first field, before the grid size."""

    output: Outputs = None


@dataclass(frozen=True, kw_only=True)
class BatchOptions(JobOptions, _OutputFirst):
    """The options that a function of many inputs takes beside those of a single input."""

    merge: Annotated[bool, Option("Put all inputs on one grid, into one output.")] = False
    include: Annotated[
        str | Sequence[str] | None,
        Option(
            "Take only a folder's files that match a pattern, such as 'chair*.obj'. Repeatable.",
            metavar="GLOB",
            is_repeatable=True,
        ),
    ] = None
    skip_existing: Annotated[
        bool, Option("Pass over inputs whose outputs are whole and up to date.")
    ] = False
    timeout: Annotated[
        float | None, Option("Give an input up after so many seconds, and go on.", metavar="S")
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.merge and self.skip_existing:
            raise OptionError(
                "--skip-existing applies to separate inputs. Leave it out with --merge."
            )
        if self.timeout is not None:
            positive_number("The timeout", self.timeout)
        if not all(isinstance(pattern, str) for pattern in self.patterns):
            raise OptionError(f"include must be patterns such as '*.obj', not {self.include!r}.")

    @cached_property
    def patterns(self) -> tuple[str, ...]:
        given: Any = () if self.include is None else self.include
        return tuple(given) if isinstance(given, list | tuple | set) else (given,)
