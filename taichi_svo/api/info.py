"""`info`: describe and check a file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from taichi_svo.api.volume import contents_of, grid_facts
from taichi_svo.core.arguments import PathLike
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import FRACTION, LABEL, MOST_LABELS, label_names
from taichi_svo.core.declare import Option, takes_options
from taichi_svo.core.job_options import VoxelFileOptions
from taichi_svo.core.mesh import area_vectors
from taichi_svo.core.stream import Layout, VoxelSource
from taichi_svo.dag import format as svdag
from taichi_svo.dag.payloads import CompactPayloads
from taichi_svo.dag.reader import DagReader
from taichi_svo.formats import archives, table
from taichi_svo.formats.meshes import tri
from taichi_svo.octree import format as octree
from taichi_svo.octree.reader import OctreeReader
from taichi_svo.pipeline import inputs

_UNCHECKED = {
    "voxels": "the voxels' places, which have no checksum",
    "payload": "the colours and normals, which have no checksum",
    "all": "the values themselves, which have no checksum in this format",
}
_WITH_CHECKSUMS = (".npz", ".3mf", archives.PACKED_NIFTI, *archives.EXTENSIONS)


@dataclass(frozen=True, kw_only=True)
class InfoOptions(VoxelFileOptions):
    verify: Annotated[bool, Option("Read and check all of it.")] = False


@takes_options(InfoOptions)
def info(path: PathLike, options: InfoOptions) -> dict[str, Any]:
    """Return facts about a tree, voxels, distances or a mesh, as plain JSON values.

    ``format``, ``grid_size``, ``voxels`` and ``nodes`` are always there, and None where they do
    not apply. With ``verify`` the whole file is decoded, and damage raises `InputError`. The list
    ``unchecked`` then says where damage could not have been noticed.

    Args:
        path: the file.
        {options}

    >>> taichi_svo.from_coords([[0, 0, 0], [2, 2, 2]]).save("two.svdag")
    >>> taichi_svo.info("two.svdag", verify=True)["nodes_per_level"]
    [1, 1]
    """
    file, budget, verify = inputs.existing_file(path), options.budget, options.verify
    suffix = archives.extension_of(file)
    unchecked = [] if suffix in _WITH_CHECKSUMS else ["all"]
    if table.format_of(file).is_tree:
        reader = inputs.open_voxels(file, budget, options)
        assert isinstance(reader, OctreeReader | DagReader)
        unchecked = reader.verify() if verify else []
        facts = _dag_facts(reader) if isinstance(reader, DagReader) else _octree_facts(reader)
        facts |= _label_facts(reader, budget)
    elif table.holds_voxels(file):
        facts = _voxel_facts(file, options)
    elif suffix == ".tri" and not verify:
        header = tri.Header.read(file)
        with inputs.confined(file, options):
            header.records(file)
        facts = {"triangles": header.triangles, "payload": not header.geometry_only}
        facts["bounds"] = [*header.low, *header.high]
    else:
        facts = _mesh_facts(file, options)
    if verify:
        facts["unchecked"] = [_UNCHECKED[part] for part in unchecked]
    return {"format": suffix[1:], "grid_size": None, "voxels": None, "nodes": None} | facts


def _grid_facts(layout: Layout, voxels: int | None, nodes: int | None) -> dict[str, Any]:
    facts = {k: list(v) if isinstance(v, tuple) else v for k, v in grid_facts(layout.grid).items()}
    facts |= {"voxels": voxels, "nodes": nodes, "payload": layout.payload, "levels": layout.levels}
    names = [channel.name for channel in layout.extra_channels]
    return facts | ({"channels": names} if names and not layout.band else {})


def _size_facts(geometry: int, payload: int, voxels: int) -> dict[str, Any]:
    return {
        "geometry_bytes": geometry,
        "payload_bytes": payload,
        "bits_per_voxel": 8 * geometry / voxels if voxels else None,
        "payload_bits_per_voxel": 8 * payload / voxels if voxels else None,
    }


def _octree_facts(reader: OctreeReader) -> dict[str, Any]:
    voxels, nodes = reader.voxel_count, reader.node_count
    sizes = nodes * octree.NODE.itemsize, reader.data_count * octree.DATA.itemsize
    return _grid_facts(reader.layout, voxels, nodes) | _size_facts(*sizes, voxels)


def _dag_facts(reader: DagReader) -> dict[str, Any]:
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


def _voxel_facts(path: Path, options: InfoOptions) -> dict[str, Any]:
    from taichi_svo.api.distance import holds_field, load_distance_field

    budget = options.budget
    if holds_field(path):
        field = load_distance_field(path, memory_limit=options.memory_limit)
        facts = {name: value for name, value in field.describe().items() if name != "arch"}
        return facts | _grid_facts(contents_of(field).layout, facts["voxels"], None)
    tree = inputs.open_tree(path, budget, options)
    return _grid_facts(tree.layout, tree.voxel_count, tree.node_count) | _label_facts(tree, budget)


def _label_facts(source: VoxelSource, budget: Budget) -> dict[str, Any]:
    """List each label's voxels and volume, which counts any fractions."""
    if LABEL not in source.layout.channels:
        return {}
    names, (counts, shares) = label_names(source.layout.channels), np.zeros((2, MOST_LABELS + 1))
    for chunk in source.chunks(budget.chunk_voxels(payload=True)):
        sizes = chunk.sizes()[chunk.spans > 0].astype(float)
        for values, weights in ((chunk.channels, None), (chunk.span_values, sizes)):
            counts += np.bincount(values[LABEL], weights, len(counts))
            shares += np.bincount(
                values[LABEL], values.get(FRACTION) if weights is None else weights, len(counts)
            )
    voxel, named = abs(np.linalg.det(source.layout.grid.steps)), dict(enumerate(names, 1))
    return {
        "labels": [
            {
                "label": n,
                "name": named.get(n, ""),
                "voxels": int(counts[n]),
                "volume": float(shares[n] * voxel),
            }
            for n in sorted({*named, *np.flatnonzero(counts).tolist()})
        ]
    }


def _mesh_facts(path: Path, options: InfoOptions) -> dict[str, Any]:
    mesh = inputs.open_mesh(path, options.budget, options)
    batches = mesh.batches(options.budget.batch_triangles, attributes=options.verify)
    area = sum(np.linalg.norm(area_vectors(batch.corners), axis=1).sum() for batch in batches) / 2
    bounds = np.array(mesh.bounds()) + mesh.offset
    return {
        "triangles": 0 if mesh.is_point_cloud else mesh.triangle_count,
        **({"points": mesh.triangle_count} if mesh.is_point_cloud else {}),
        "payload": mesh.has_colors,
        "bounds": bounds.reshape(-1).tolist(),
        "area": float(area),
    }
