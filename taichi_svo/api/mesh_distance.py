"""Exact signed distances from any points to a mesh."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from numpy.typing import ArrayLike

from taichi_svo.api.volume import query_points
from taichi_svo.core.arguments import check_arch
from taichi_svo.core.arrays import Array
from taichi_svo.core.assembly import Assembly
from taichi_svo.core.declare import Option, takes_options
from taichi_svo.core.errors import OptionError
from taichi_svo.core.job_options import Arch, FileOptions
from taichi_svo.core.options import Fill, Seal, TreeOptions
from taichi_svo.formats.meshes.derived import Joined
from taichi_svo.pipeline import exact, inputs
from taichi_svo.pipeline.devices import quickest

if TYPE_CHECKING:
    from taichi_svo.query.kernels.embedded import DeviceMeshDistance

_TRIANGLES_PER_SECOND = 1e6


class Distances(NamedTuple):
    """What lies nearest to each of some points.

    Attributes:
        distance: (...) float64 in world units, negative inside.
        closest: (..., 3) float64, on the boundary of the solid.
        triangle: (...) int64, the triangle there, or -1 on what spans a hole or seals a gap.
    """

    distance: Array
    closest: Array
    triangle: Array


@dataclass(frozen=True, kw_only=True)
class SolidOptions(FileOptions):
    fill: Fill = None
    seal: Seal = None
    resolution: Annotated[
        int,
        Option(
            "Voxels on the longest side of the grid in which floods and buried faces are found.",
            metavar="N",
        ),
    ] = exact.USUAL_SIZE

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.resolution not in range(1, exact.LARGEST_SIZE + 1):
            raise OptionError(
                f"The resolution must be from 1 to {exact.LARGEST_SIZE}, not {self.resolution!r}."
            )


@dataclass(frozen=True, kw_only=True)
class MeshDistanceOptions(SolidOptions):
    signed: Annotated[bool, Option("If false, measure to all triangles, without a sign.")] = True
    arch: Arch = "auto"


class MeshDistance:
    """A mesh that is ready for many calls. Get one from `mesh_distance`.

    >>> import trimesh
    >>> cube = taichi_svo.mesh_distance(trimesh.creation.box())
    >>> cube([[0, 0, 2], [0, 0.25, 0]]).distance.round(5).tolist()
    [1.5, -0.25]
    """

    def __init__(self, solid: exact.ExactSolid) -> None:
        self._solid = solid

    def __call__(self, points: ArrayLike) -> Distances:
        """Measure from (..., 3) world ``points``."""
        given = query_points("points", points)
        distances, closest, triangles = self._solid.measure(given.reshape(-1, 3))
        return Distances(
            distances.reshape(given.shape[:-1]),
            closest.reshape(given.shape),
            triangles.reshape(given.shape[:-1]),
        )

    def to_device(self) -> "DeviceMeshDistance":
        """Return a copy in Taichi fields, with ``nearest`` for your kernels."""
        from taichi_svo.query.kernels.embedded import DeviceMeshDistance

        with self._solid.on_device(needs_taichi=True) as resident:
            return DeviceMeshDistance(
                resident.device, self._solid.grid, resident.solid, resident.numbers
            )


@takes_options(MeshDistanceOptions)
def mesh_distance(mesh: Any, options: MeshDistanceOptions) -> MeshDistance:
    """Build the search structure of a mesh. It is in memory, at 400 bytes a triangle.

    Args:
        mesh: any mesh that `build` takes, or an `Assembly` of them.
        {options}
    """
    wanted = options.only(TreeOptions, solid=options.signed, geometry_only=True)
    if wanted.is_solid != options.signed:
        raise OptionError("A distance without a sign takes no fill or seal.")
    members = mesh.inputs if isinstance(mesh, Assembly) else [mesh]
    opened = Joined([inputs.open_mesh(member, options.budget, options) for member in members])
    arch = quickest(check_arch(options.arch), opened.triangle_count / _TRIANGLES_PER_SECOND)
    return MeshDistance(exact.ExactSolid(opened, wanted, options.budget, arch, options.resolution))


def signed_distance(mesh: Any, points: ArrayLike, **options: Any) -> Distances:
    """Return the exact distances from (..., 3) world ``points`` to a ``mesh``, negative inside.

    The ``options`` are those of `mesh_distance`, which is the quicker way for many calls.

    >>> import trimesh
    >>> taichi_svo.signed_distance(trimesh.creation.box(), [3, 2, 1]).closest.round(5).tolist()
    [0.5, 0.5, 0.5]
    """
    return mesh_distance(mesh, **options)(points)
