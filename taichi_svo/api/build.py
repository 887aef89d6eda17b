"""`build` and `load`."""

from dataclasses import dataclass
from typing import Any

from taichi_svo.api import job
from taichi_svo.api.tree import Tree
from taichi_svo.core.arguments import PathLike, check_arch
from taichi_svo.core.declare import takes_options
from taichi_svo.core.errors import warn
from taichi_svo.core.finish import Finish
from taichi_svo.core.job_options import Arch, BuildOptions, VoxelFileOptions
from taichi_svo.core.options import Crop
from taichi_svo.formats import table
from taichi_svo.pipeline import inputs
from taichi_svo.pipeline.devices import with_fallback
from taichi_svo.pipeline.outputs import output_paths
from taichi_svo.pipeline.sources import as_asked, cropped
from taichi_svo.query.open_volume import OpenVolume
from taichi_svo.storage.spooled_tree import SpooledTree


@takes_options(BuildOptions)
def build(source: Any, options: BuildOptions) -> Tree:
    """Voxelize a mesh, or convert a voxel file.

    Args:
        source: a path, a `Tree`, a trimesh mesh or scene, ``(vertices, faces)`` of shapes (n, 3)
            and (m, 3), or an `Assembly` of several.
        {options}

    Returns:
        The tree, opened from the first .octree or DAG output if there is one.

    >>> import trimesh
    >>> taichi_svo.build(trimesh.creation.box(), grid_size=16).voxel_count == 16**3 - 14**3
    True
    """
    return build_with(source, options)


def build_with(source: Any, options: BuildOptions) -> Tree:
    return with_fallback(_build, source, options)


def _build(source: Any, options: BuildOptions) -> Tree:
    paths = output_paths(options.output, options.dag)
    wishes = {"compact": options.compact, "wants_colors": bool(options.wants_payload)}
    with job.running(source, paths, options, finish=options.only(Finish), **wishes) as context:
        if job.is_composed(source, options):
            from taichi_svo.api.compose import Composition

            with job.cluster_for(context, options) as cluster:
                composition = Composition(context, options, source, cluster)
                composed = composition.voxels()
                made = job.from_voxels(context, composed, composed)
            made = made._replace(arch=composition.arch or made.arch)
        elif voxels := job.open_voxels(context, options, source):
            made = job.from_voxels(context, as_asked(voxels, options, context.budget), voxels)
        else:
            with job.cluster_for(context, options) as cluster:
                made = job.from_mesh(context, options, source, cluster)
    written, budget = (path for path in paths if table.format_of(path).is_tree), options.budget
    tree = made.in_memory or inputs.open_tree(next(written), budget, VoxelFileOptions())
    if context.if_empty and not tree.voxel_count:
        warn(context.if_empty)
    return Tree(OpenVolume(tree, budget, options.arch), made.arch, paths, context.facts)


@dataclass(frozen=True, kw_only=True)
class LoadOptions(VoxelFileOptions):
    crop: Crop = False
    arch: Arch = "auto"


@takes_options(LoadOptions)
def load(path: PathLike, options: LoadOptions) -> Tree:
    """Open an .octree or a DAG lazily, or read any other file of voxels.

    Args:
        path: the file.
        {options}

    These apply to whatever the tree is later asked to do.

    >>> taichi_svo.from_coords([[1, 2, 3]]).save("one.svdag")
    >>> taichi_svo.load("one.svdag").coords().tolist()
    [[1, 2, 3]]
    """
    budget = options.budget
    source = inputs.open_tree(inputs.existing_file(path), budget, options)
    if options.crop:
        source = SpooledTree.of(cropped(source, budget), budget)
    return Tree(OpenVolume(source, budget, check_arch(options.arch)))
