"""`sample`: points on, near and around a model, with their signed distances."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from taichi_svo.api import job
from taichi_svo.api.batch import Results, run_batch
from taichi_svo.api.mesh_distance import SolidOptions
from taichi_svo.core.arguments import PathLike, positive_number, whole_number
from taichi_svo.core.arrays import Array
from taichi_svo.core.declare import Option, takes_options
from taichi_svo.core.errors import OptionError, warn
from taichi_svo.core.grid import Grid
from taichi_svo.core.job_options import BatchOptions, BuildOptions, JobOptions
from taichi_svo.core.options import Crop, GeometryOnly, Normalize, TextureFile, TreeOptions
from taichi_svo.formats.mesh_files import needs_doubles
from taichi_svo.formats.npz_archive import Columns
from taichi_svo.pipeline.devices import quickest, with_fallback
from taichi_svo.pipeline.exact import ExactSolid
from taichi_svo.pipeline.outputs import distinct_paths
from taichi_svo.pipeline.placing import Normalized

_FORMAT, _VERSION = "taichi-svo samples", 1
_USUAL_SIGMAS = (0.005, 0.05)  # of the longest side
_USUAL_SIZE, _USUAL_MARGIN = 256, 1 / 22  # That margin makes the box about a tenth larger.
_POINTS_PER_SECOND, _BYTES_PER_POINT = 2e6, 160


@dataclass(frozen=True, kw_only=True)
class SampleOptions(JobOptions, SolidOptions):
    surface: Annotated[int, Option("Points on the outer surface, evenly by area.", metavar="N")] = (
        50_000
    )
    near: Annotated[int, Option("Points near the surface.", metavar="N")] = 150_000
    uniform: Annotated[int, Option("Points spread evenly over the grid's box.", metavar="N")] = (
        50_000
    )
    sigma: Annotated[
        str | float | Sequence[float] | None,
        Option(
            "How far near points scatter, as a world length. Several take turns. "
            "Default: 0.005 and 0.05 of the longest side.",
            metavar="S",
            is_repeatable=True,
        ),
    ] = None
    seed: Annotated[
        int, Option("The same seed gives the same points for a model.", metavar="K")
    ] = 0
    grid_size: Annotated[int, Option("The size of the grid whose box is sampled.", "-s", "N")] = (
        _USUAL_SIZE
    )
    margin: Annotated[
        int | None,
        Option(
            "Voxels between the model and each side of the box. Default: enough to widen the box "
            "by a tenth.",
            metavar="N",
            meshes_only=True,
        ),
    ] = None
    crop: Crop = False
    normalize: Normalize = False
    texture: TextureFile = None
    geometry_only: GeometryOnly = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("surface", "near", "uniform", "seed"):
            whole_number(f"--{name}", getattr(self, name))
        _ = self.sigmas, self.for_build  # This checks them.

    @property
    def sigmas(self) -> list[float]:
        return [
            positive_number("A sigma", value)
            for value in np.ravel(() if self.sigma is None else self.sigma).tolist()
        ]

    @property
    def for_build(self) -> BuildOptions:
        margin = (
            round(_USUAL_MARGIN * whole_number("The grid size", self.grid_size))
            if self.margin is None
            else self.margin
        )
        return self.only(BuildOptions, solid=True, margin=margin)

    @property
    def given_for_meshes(self) -> list[str]:
        return ["sample"]  # It never takes voxels.


@dataclass(frozen=True, repr=False)
class Samples:
    """What `sample` returns. A file has the same float32 arrays, under the same names.

    Attributes:
        surface_points, surface_normals: (n, 3); the normals point out.
        surface_colors: (n, 3) sRGB from 0 to 1, or None if the model has no colours.
        near_points, near_distances, uniform_points, uniform_distances: (n, 3), and (n,) signed
            distances, which are negative inside.
        center, scale: a point p of the model is at ``(p - center) * scale`` here.
        arch: the back end that made them.
    """

    surface_points: Array
    surface_normals: Array
    surface_colors: Array | None
    near_points: Array
    near_distances: Array
    uniform_points: Array
    uniform_distances: Array
    center: Array
    scale: Array
    arch: str = field(kw_only=True)

    def __repr__(self) -> str:
        counts = "{surface:,} on, {near:,} near and {uniform:,} around".format(**self.describe())
        return f"<taichi_svo.Samples: {counts} the surface>"

    def describe(self) -> dict[str, Any]:
        """Return its properties as plain values, under the names that ``--json`` gives them."""
        counts = {
            kind: len(getattr(self, f"{kind}_points")) for kind in ("surface", "near", "uniform")
        }
        return counts | {
            "center": self.center.tolist(),
            "scale": float(self.scale),
            "arch": self.arch,
        }


@takes_options(SampleOptions)
def sample(source: Any, options: SampleOptions) -> Samples:
    """Take points on, near and around a mesh. An output is an .npz.

    Args:
        source: any mesh that `build` takes, or an `Assembly` of them.
        {options}

    >>> import trimesh
    >>> taichi_svo.sample(trimesh.creation.box(), surface=10, near=20, uniform=0).near_points.shape
    (20, 3)
    """
    if options.is_clustered:
        raise OptionError("A cluster takes whole models. Give it several, with sample_many.")
    return sample_with(source, options)


@dataclass(frozen=True)
class SampleManyOptions(SampleOptions, BatchOptions):
    pass


@takes_options(SampleManyOptions)
def sample_many(sources: PathLike | Iterable[PathLike], options: SampleManyOptions) -> Results:
    """Do as `sample` for each of several inputs, in the manner of `build_many`.

    Args:
        sources: files, and folders to search for meshes.
        {options}
    """
    return run_batch(sample_with, sources, _checked, options)


def sample_with(source: Any, options: SampleOptions) -> Samples:
    return with_fallback(
        _sample, source, replace(options, output=_checked(distinct_paths(options.output)))
    )


def _checked(paths: list[Path]) -> list[Path]:
    for path in (path for path in paths if path.suffix.lower() != ".npz"):
        raise OptionError(f"{path}: samples are written to an .npz.")
    return paths


def _sample(source: Any, options: SampleOptions) -> Samples:
    count, wanted = options.surface + options.near + options.uniform, options.for_build
    options.budget.require(f"Taking {count:,} samples", _BYTES_PER_POINT * count)
    with job.running(source, distinct_paths(options.output), options) as context:
        mesh, grid = job.placed_mesh(context, wanted, source, None)
        context.protect(mesh.files)
        side, arch = (
            float(np.ptp(mesh.bounds(), axis=0).max()),
            quickest(options.arch, count / _POINTS_PER_SECOND),
        )
        if needs_doubles(Grid.of_shape(grid.origin, side / 256, [256] * 3)):
            warn(f"{mesh.name}: lies too far from the origin for float32 points. Use --normalize.")
        solid = ExactSolid(mesh, wanted.only(TreeOptions), context.budget, arch, options.resolution)
        sigmas = options.sigmas or [side * share for share in _USUAL_SIGMAS]
        samples = _taken(solid, grid, sigmas, options, context.normalized or Normalized())
        arrays = {
            name: value for name, value in vars(samples).items() if isinstance(value, np.ndarray)
        }
        for output in context.outputs:
            Columns(context.budget, {}).write(
                output.create(), {"format": _FORMAT, "version": _VERSION} | arrays
            )
    return samples


def _taken(
    solid: ExactSolid,
    grid: Grid,
    sigmas: Sequence[float],
    options: SampleOptions,
    moved: Normalized,
) -> Samples:
    """Each kind has a random stream of its own, which depends on the seed and on the model."""
    for_surface, for_near, for_box = np.random.default_rng([options.seed, solid.fingerprint]).spawn(
        3
    )
    points, normals, colors = solid.surface(options.surface, int(for_surface.integers(1 << 61)))
    near = solid.surface(options.near, int(for_near.integers(1 << 61)))[0]
    noise = for_near.standard_normal(near.shape, np.float32)
    for turn, sigma in enumerate(sigmas):
        noise[turn :: len(sigmas)] *= sigma
    uniform = grid.to_world(for_box.random((options.uniform, 3)) * grid.shape)
    points, near, uniform = (
        values.astype(np.float32) for values in (points, near + noise, uniform)
    )
    return Samples(
        points,
        normals,
        colors if solid.has_colors else None,
        near,
        solid.measure(near)[0].astype(np.float32),
        uniform,
        solid.measure(uniform)[0].astype(np.float32),
        np.array(moved.center, np.float32),
        np.array(moved.scale, np.float32),
        arch=solid.device_name,
    )
