"""Jobs that put several solids together: merged, labelled, cut, or with fractions.

Each solid is voxelized on the same grid into a spool, and `pipeline.combining` streams the rest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from taichi_svo.api import job
from taichi_svo.core.assembly import Assembly, Operation
from taichi_svo.core.channels import FRACTION, LABEL, TRIANGLE_ID, checked_channels
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import OptionError
from taichi_svo.core.grid import PARTITION_HEIGHT, Grid
from taichi_svo.core.job_options import BuildOptions
from taichi_svo.core.mesh import Mesh
from taichi_svo.core.options import TreeOptions
from taichi_svo.core.stream import Layout, VoxelSource
from taichi_svo.formats.archives import model_stem
from taichi_svo.formats.meshes.derived import Joined, Subset
from taichi_svo.operations.kernels.booleans import OPERATIONS
from taichi_svo.pipeline import combining, inputs, placing
from taichi_svo.pipeline.combining import Combiner, Stream
from taichi_svo.pipeline.context import BuildContext
from taichi_svo.pipeline.devices import device_for
from taichi_svo.pipeline.parts import Numbering, Parts
from taichi_svo.pipeline.room import check_room
from taichi_svo.pipeline.sources import as_asked
from taichi_svo.proximity import shares
from taichi_svo.storage.spool import Spool, Stored
from taichi_svo.storage.spooled_tree import SpooledTree
from taichi_svo.storage.stored_voxels import StoredVoxels, stored_in
from taichi_svo.voxelize.binning import BinnedMesh, warn_if_open
from taichi_svo.voxelize.settings import BandRequest, VoxelizeSettings
from taichi_svo.voxelize.solid import Interior

if TYPE_CHECKING:
    from taichi_svo.cluster.connection import Cluster


class Composition:
    def __init__(
        self, context: BuildContext, options: BuildOptions, source: Any, cluster: "Cluster | None"
    ) -> None:
        self._context, self._options, self._cluster = context, options, cluster
        self._members = self._opened(source, options.texture)
        self._operands = [(how, self._opened(other, None)) for how, other in options.operands]
        self._solids: list[shares.Solid] = []
        self._spools = 0  # Each new one gets less of the memory.
        if options.normalize:
            self._normalize()
        meshes = _meshes_of(self._members)
        self._mesh = meshes[0] if len(meshes) == 1 else Joined(meshes) if meshes else None
        self._everything = [*self._members, *(m for _, members in self._operands for m in members)]
        self._files = [file for _, member in self._everything for file in member.files]
        context.protect(self._files)
        self.grid, self.arch = self._chosen_grid(), ""
        context.if_empty = "No voxel is left, so the result is empty."
        if self._mesh:
            job.expect_voxels(context, options, self._mesh, self.grid)
        self._is_solid = options.is_solid or bool(options.operands)

    def voxels(self) -> VoxelSource:
        options = self._options
        if not options.crop:
            planned = [LABEL] * bool(options.labels) + [FRACTION] * options.fractions
            check_room(self._context, Layout(self.grid, tuple(planned)))
        result = self._result(
            self.grid, options.only(TreeOptions, solid=self._is_solid, channels=None)
        )
        if self._mesh is None:  # The options that mesh operands have followed are done with.
            plain = replace(options, rule="conservative", fractions=False, space=None)
            result = as_asked(result, plain, self._context.budget)
        return result

    def band(self, request: BandRequest) -> job.Made:
        """Measure to all triangles, without those that do not bound the result's inside."""
        context, options = self._context, replace(self._options, solid=self._is_solid)
        if self._mesh is None:
            raise OptionError("A band or a smooth mesh needs triangles, and the input is voxels.")
        meshes = _meshes_of(self._everything)
        mesh, spool = (
            placing.onto(self.grid, Joined(meshes), options),
            job.spool_for(context, self._cluster),
        )
        settings = VoxelizeSettings.for_mesh(
            mesh, self.grid, options, spool, request, may_clip=True
        )
        in_memory, grid, interior = (
            context.prepare(settings.layout, self._files),
            settings.layout.grid,
            None,
        )
        if self._is_solid:
            centres = self._result(grid, _plain(options, rule="center"))
            chunks = (
                c.with_channels(()) for c in centres.chunks(context.budget.chunk_voxels(True))
            )
            inside = StoredVoxels(grid, list(stored_in(spool, chunks)))
            # Holes were spanned, and stored voxels end, where there is no triangle.
            interior = Interior(
                voxels=inside, buries_faces=True, is_cut=bool(self._operands), has_plugs=True
            )
        if self._cluster:
            self._cluster.spool = spool  # type: ignore[assignment]
        binned = job.binned_mesh(context, mesh, settings, spool, self._cluster, interior)
        return job.Made(in_memory, job.voxelize(context, binned, self._cluster, in_memory))

    def _opened(self, source: Any, texture: Any) -> list[tuple[str, Mesh | VoxelSource]]:
        """Open the members of an assembly, or a single source, each with its name."""
        assembly, members = source if isinstance(source, Assembly) else Assembly([source]), []
        for number, member in enumerate(assembly.inputs):
            path = inputs.input_path(member)
            name = (
                assembly.names[number]
                if assembly.names
                else model_stem(path)
                if path
                else str(number + 1)
            )
            voxels = job.open_voxels(self._context, self._options, member, beside_meshes=True)
            reading = replace(self._options, threshold=None)  # That is for any arrays among them.
            members.append((name, voxels or job.open_mesh(self._context, reading, member, texture)))
        return members

    def _normalize(self) -> None:
        lists = [self._members, *(members for _, members in self._operands)]
        if any(len(_meshes_of(members)) < len(members) for members in lists):
            raise OptionError("--normalize applies to meshes, and an input is voxels already.")
        self._context.normalized = how = placing.Normalized.of(Joined(_meshes_of(self._members)))
        for members in lists:
            members[:] = [(name, how.moved(cast(Mesh, mesh))) for name, mesh in members]

    def _chosen_grid(self) -> Grid:
        options, mesh = self._options, self._mesh
        grid = job.given_grid(self._context, options)
        stored = [member for _, member in self._members if not isinstance(member, Mesh)]
        if stored and mesh and options.places_grid:
            raise OptionError(
                "Stored voxels set the grid. Leave out -s, --voxel-size and --bounds."
            )
        if grid is None and stored:
            corners = product(*np.transpose(mesh.bounds() + mesh.offset)) if mesh else ()
            grid = combining.joint_grid(stored, np.reshape(list(corners), (-1, 3)))
        return placing.in_space(grid or placing.fitted_grid(cast(Mesh, mesh), options), options)

    def _result(self, grid: Grid, options: TreeOptions) -> VoxelSource:
        combiner = Combiner(grid, self._context.budget, self._context.arch)
        result = self._merged(combiner, options)
        has_geometry = len(_meshes_of(self._everything)) == len(self._everything)
        for how, members in self._operands:
            # A sample is combined with one solid after another, which cannot intersect a union.
            has_geometry &= how == "subtract" or len(members) == 1
            sources = [
                self._voxelized(
                    how, placing.onto(grid, member, self._options), grid, _plain(options)
                )[0]
                if isinstance(member, Mesh)
                else combiner.lined_up(
                    combining.changed(member, {FRACTION} & {*member.layout.channels})
                )
                for _, member in members
            ]
            result = combiner.combined(how, result, combiner.united(sources, None))
        if has_geometry and options.fractions:
            return self._settled(result, self._solids, screens=False)
        return combining.with_guesses(result)

    def _merged(self, combiner: Combiner, options: TreeOptions) -> VoxelSource:
        kind, budget, grid = self._options.labels, self._context.budget, combiner.grid
        numbering, sources = Numbering(kind or "file"), list[VoxelSource]()
        for name, member in self._members:
            if isinstance(member, Mesh):
                numbering.add(member, name, budget)
            else:
                label = numbering.add_whole(name)
                sources.append(
                    combiner.lined_up(combining.labelled(member, label) if kind else member)
                )
        names = combining.label_channel(numbering.names).names if kind else None
        if self._mesh is None:
            return combiner.united(sources, names)
        mesh = placing.onto(
            grid, placing.within_margin(self.grid, self._mesh, self._options), self._options
        )
        if not kind and (len(numbering.names) == 1 or options.floods or not options.is_solid):
            return combiner.united(
                [*sources, self._voxelized("union", mesh, grid, options)[0]], None
            )
        parts, is_open = Parts(mesh, numbering.stored(budget), len(numbering.names), budget), False
        options = (
            replace(options, payload=mesh.has_colors) if options.wants_payload is None else options
        )
        margin, by_file = 1 + 2 * (options.seal or 0) / min(grid.spacing), kind in (None, "file")
        sizes = [mesh.triangle_count] * len(sources)
        for some in parts.rounds(grid, margin, self._context.arch):
            tree, binned = self._voxelized("union", some.mesh, grid, options, warns=by_file)
            sources.append(
                combining.changed(tree, (*tree.layout.channels, LABEL), some.labelled)
                if kind
                else tree
            )
            sizes.append(some.mesh.triangle_count)
            is_open |= binned.open_edges > 0
        result = combiner.united(sources, names, sizes)
        if is_open and not by_file:  # Such parts are only painted on the surface of a body.
            self._solids.clear()
            body = self._voxelized("union", mesh, grid, options)[0]
            result = self._painted(combiner, body, result, int(parts.sizes.argmax()))
        return result

    def _painted(
        self, combiner: Combiner, body: VoxelSource, parts: VoxelSource, fill: int
    ) -> VoxelSource:
        """Give a body the labels of the parts within it, and elsewhere the label ``fill``."""
        labels = [channel for channel in parts.layout.channels if channel != FRACTION]
        within = combiner.combined(
            "intersect", combining.changed(parts, labels), combining.changed(body, ())
        )
        whole = combiner.combined(
            "union", combining.changed(combining.labelled(body, fill), labels), within
        )
        if FRACTION not in body.layout.channels:
            return whole
        return combiner.combined("intersect", whole, body)

    def _voxelized(
        self, how: Operation, mesh: Mesh, grid: Grid, options: TreeOptions, warns: bool = True
    ) -> tuple[VoxelSource, BinnedMesh]:
        self._spools += 1
        context = replace(self._context, outputs=[], compact=False)
        budget = context.budget.times(1 / self._spools / (self._spools + 1))
        spool = job.spool_for(replace(context, budget=budget), self._cluster)
        settings = VoxelizeSettings.for_mesh(
            mesh, grid, options, spool, may_clip=self._may_clip(how)
        )
        if how == "union":
            settings = self._with_triangle_values(settings, mesh, spool)
        tree = SpooledTree(settings.layout, budget, self._files)
        binned = job.binned_mesh(context, mesh, settings, spool, self._cluster)
        if warns:
            warn_if_open(binned)
        self.arch = job.voxelize(context, binned, self._cluster, tree)
        if not options.fractions:
            return tree, binned
        self._solids.append((OPERATIONS.index(how), binned.interior.columns))
        return self._settled(tree, [(0, binned.interior.columns)], screens=True), binned

    def _may_clip(self, how: Operation) -> bool:
        return how != "union" or self._options.like is not None

    def _with_triangle_values(
        self, settings: VoxelizeSettings, mesh: Mesh, spool: Spool
    ) -> VoxelizeSettings:
        """Number the triangles, and find the caller's values for them, as in the whole mesh."""
        assert self._mesh is not None
        given = checked_channels(
            mesh.name, self._options.channels, self._mesh.triangle_count, "triangle"
        )
        if not (given or self._options.triangle_ids):
            return settings
        places = mesh.places() if isinstance(mesh, Subset) else np.arange(mesh.triangle_count)
        values = {channel: rows[places] for channel, rows in given.items()} | {TRIANGLE_ID: places}
        channels = (*settings.owned_channels, *given, *[FRACTION] * settings.options.fractions)
        stored = {channel: Stored.put(spool, rows) for channel, rows in values.items()}
        return replace(
            settings, layout=replace(settings.layout, channels=channels), triangle_values=stored
        )

    def _settled(
        self, source: VoxelSource, solids: Sequence[shares.Solid], screens: bool
    ) -> VoxelSource:
        """Return a source without the negative fractions that are in doubt."""
        grid, budget = source.layout.grid, self._context.budget

        def make(limit: int) -> Iterator[Chunk]:
            resampler = None
            for chunk in (p for c in source.chunks(limit) for p in c.cut_at(PARTITION_HEIGHT)):
                values = chunk.channels[FRACTION]
                if values.min(initial=0) < 0:
                    with device_for(
                        None if self._cluster else self.arch, shares.KERNEL_MODULES
                    ) as device:
                        resampler = resampler or shares.Resampler(
                            device, grid, budget, solids, screens
                        )
                        values = resampler.settled(chunk)
                yield replace(chunk, channels={**chunk.channels, FRACTION: values})

        return Stream(source.layout, source.files, make)


def _meshes_of(members: Sequence[tuple[str, Mesh | VoxelSource]]) -> list[Mesh]:
    return [member for _, member in members if isinstance(member, Mesh)]


def _plain(options: TreeOptions, **changes: Any) -> TreeOptions:
    """Return the options of a solid that has no channel but perhaps fractions."""
    kept = {
        name: getattr(options, name) for name in ("fill", "seal", "rule", "fractions", "bounds")
    }
    return TreeOptions(solid=True, geometry_only=True, **kept | changes)
