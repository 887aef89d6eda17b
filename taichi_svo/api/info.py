"""`info`: describe and check a file."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np

from taichi_svo.core.arguments import DEFAULT_MEMORY_LIMIT, PathLike
from taichi_svo.core.budget import MEGABYTE, Budget
from taichi_svo.core.declare import Option
from taichi_svo.core.grid import Grid, depth_of
from taichi_svo.core.mesh import area_vectors
from taichi_svo.core.options import MemoryLimit
from taichi_svo.core.stream import Layout
from taichi_svo.dag import format as svdag
from taichi_svo.dag.compact import CompactPayloads
from taichi_svo.dag.reader import DagReader
from taichi_svo.formats import table
from taichi_svo.formats.meshes import tri
from taichi_svo.octree import format as octree
from taichi_svo.octree.reader import OctreeReader
from taichi_svo.pipeline import inputs


def info(
    path: PathLike,
    *,
    verify: Annotated[bool, Option("Read and check all of it.")] = False,
    memory_limit: MemoryLimit = DEFAULT_MEMORY_LIMIT,
) -> dict[str, Any]:
    """Facts about the tree, voxels, distances or mesh at ``path``, as plain JSON values.

    ``format``, ``grid_size``, ``voxels`` and ``nodes`` are always there, and None where they do
    not apply. With ``verify`` the whole file is read, and damage raises `InputError`.
    ``memory_limit`` is as for `build`.

    >>> taichi_svo.from_coords([[0, 0, 0], [2, 2, 2]]).save("two.svdag")
    >>> taichi_svo.info("two.svdag", verify=True)["nodes_per_level"]
    [1, 1]
    """
    file, budget = inputs.existing_file(path), Budget.from_megabytes(memory_limit)
    suffix = file.suffix.lower()
    if suffix == table.OCTREE:
        facts = _octree_facts(OctreeReader(file, budget), verify)
    elif table.format_of(file).is_dag:
        facts = _dag_facts(DagReader(file, budget), verify)
    elif table.holds_voxels(file):
        facts = _voxel_facts(file, budget)
    elif suffix == ".tri" and not verify:
        header = tri.Header.read(file)
        header.records(file)
        facts = {"triangles": header.triangles, "payload": not header.geometry_only}
        facts["bounds"] = [*header.low, *header.high]
    else:
        facts = _mesh_facts(file, budget)
    return {"format": suffix[1:], "grid_size": None, "voxels": None, "nodes": None} | facts


def _grid_facts(layout: Layout, voxels: int | None, nodes: int | None) -> dict[str, Any]:
    return {
        "grid_size": layout.grid.size,
        "shape": list(layout.grid.shape),
        "voxels": voxels,
        "nodes": nodes,
        "payload": layout.payload,
        "levels": layout.levels,
        "origin": list(layout.grid.cube.origin),
        "side": layout.grid.cube.side,
        "voxel_size": layout.grid.voxel_size,
    }


def _size_facts(geometry: int, payload: int, voxels: int) -> dict[str, Any]:
    return {
        "geometry_bytes": geometry,
        "payload_bytes": payload,
        "bits_per_voxel": 8 * geometry / voxels if voxels else None,
        "payload_bits_per_voxel": 8 * payload / voxels if voxels else None,
    }


def _octree_facts(reader: OctreeReader, verify: bool) -> dict[str, Any]:
    voxels, nodes = reader.verify() if verify else reader.voxel_count, reader.node_count
    sizes = nodes * octree.NODE.itemsize, reader.data_count * octree.DATA.itemsize
    return _grid_facts(reader.layout, voxels, nodes) | _size_facts(*sizes, voxels)


def _dag_facts(reader: DagReader, verify: bool) -> dict[str, Any]:
    if verify:
        reader.verify_checksums()
    cells, words = reader.cells_by_level, reader.words
    voxels, payload = cells[-1], cells[-1] * reader.layout.payload * svdag.PAYLOAD.itemsize
    if isinstance(reader.payloads, CompactPayloads):
        payload = reader.payloads.path.stat().st_size
    return {
        **_grid_facts(reader.layout, voxels, reader.node_count),
        **_size_facts(reader.path.stat().st_size, payload, voxels),
        "nodes_per_level": [span.nodes for span in words.spans] if words.is_in_file else None,
        "octree_bytes": sum(cells) * octree.NODE.itemsize,
        "pointerless_octree_bytes": sum(cells[:-1]),  # a mask byte for each inner node
    }


def _voxel_facts(path: Path, budget: Budget) -> dict[str, Any]:
    from taichi_svo.api.distance import load_distance_field
    from taichi_svo.formats import distances
    from taichi_svo.formats.sparse_distances import holds_sparse_distances

    if holds_sparse_distances(path):
        field = load_distance_field(path, memory_limit=budget.total / MEGABYTE)
        low, high = field.extremes
        facts = {
            "band": field.band,
            "signed": field.signed,
            "min_distance": low,
            "max_distance": high,
        }
        return _grid_facts(field._source.layout, field.voxel_count, None) | facts
    if distances.holds_distances(path):
        values, cube = distances.read(path, budget)
        layout = Layout(Grid.filling(cube, depth_of(len(values))))
        extremes = {"min_distance": float(values.min()), "max_distance": float(values.max())}
        return _grid_facts(layout, int(np.count_nonzero(values <= 0)), None) | extremes
    tree = inputs.open_tree(path, budget)
    return _grid_facts(tree.layout, tree.voxel_count, tree.node_count)


def _mesh_facts(path: Path, budget: Budget) -> dict[str, Any]:
    mesh = inputs.open_mesh(path, budget)
    batches = mesh.batches(budget.batch_triangles, attributes=False)
    area = sum(np.linalg.norm(area_vectors(batch.corners), axis=1).sum() for batch in batches) / 2
    bounds = np.array(mesh.bounds()) + mesh.offset
    return {
        "triangles": 0 if mesh.is_point_cloud else mesh.triangle_count,
        **({"points": mesh.triangle_count} if mesh.is_point_cloud else {}),
        "payload": mesh.has_colors,
        "bounds": bounds.reshape(-1).tolist(),
        "area": float(area),
    }
