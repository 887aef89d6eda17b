"""Whatever is written reads back: seeded mixtures of models, sizes, options, limits and formats.

Every option that shapes a tree, and every format that can be read, belongs in these tables.
"""

import numpy as np
import pytest
import trimesh
from support.models import blob, box

import taichi_svo

# For each format: how far a colour may be off, or None without colours; and whether it is placed.
FORMATS = {
    ".octree": (0, True),
    ".svdag": (0, True),
    ".ssvdag": (0, True),
    ".npz": (0, True),
    ".vox": (0.2, False),
    ".binvox": (None, True),
    ".moctree": (None, False),
    ".npy": (None, False),
    **dict.fromkeys([".nii", ".nii.gz", ".nrrd"], (None, True)),
    **dict.fromkeys([".tif", ".tiff"], (None, False)),
}
OPTIONS = [
    [
        {},
        {"solid": True},
        {"rule": "center"},
        {"fill": "outer"},
        {"seal": 0.02},
        {"labels": "file"},
        {"subtract": box((0.4, -1, 0.3), (2, 0.6, 2))},
    ],
    [
        {},
        {"crop": True},
        {"bounds": (0.2, 0.1, 0.1, 0.9, 1, 0.7)},
        {"margin": 2, "normalize": True},
    ],
    [{}, {}, {"geometry_only": True}, {"levels": True}, {"color": "linear"}],
    [{}, {"memory_limit": 16}],
    [{}, {}, {"triangle_ids": True}, {"paint": "outside"}],
]


def _painted(mesh, colors):
    mesh = trimesh.Trimesh(mesh.triangles.reshape(-1, 3), process=False)
    mesh.faces = np.arange(len(mesh.vertices)).reshape(-1, 3)
    mesh.visual.vertex_colors = np.resize(colors, (len(mesh.faces), 3)).repeat(3, axis=0)
    return mesh


def _model(rng):
    """Flat colours on flat faces give long runs of equal values."""
    colors = rng.integers(0, 256, (rng.choice([1, 2, 12]), 3), np.uint8)
    cube, ball = box((0, 0, 0), (1, 1, 1)), blob(2)
    ball.vertices = (ball.vertices - ball.bounds[0]) / ball.extents.max()
    slabs = box((0, 0, 0), (1, 0.3, 0.8)) + box((0.5, 0.6, 0.1), (0.9, 1, 0.4))
    models = [_painted(cube, colors), _painted(slabs, colors), _painted(ball, colors), ball]
    return models[rng.integers(len(models))]


def _assert_reads_back(name, coords, colors, normals, grid, is_compact):
    tolerance, is_placed = FORMATS[name[1:]]
    if is_compact and "dag" in name:
        tolerance = 4 / 255
    tree = taichi_svo.load(name)
    assert taichi_svo.info(name, verify=True)["voxels"] == len(coords)
    assert np.array_equal(tree.coords(), coords), name
    if is_placed:
        assert np.allclose([*tree.origin, tree.voxel_size], grid), name
    if tolerance is not None:
        assert np.abs(tree.colors() - colors).max(initial=0) <= tolerance, name
    if tolerance is not None and name != "t.vox":
        assert np.abs(tree.normals() - normals).max(initial=0) <= 9 * tolerance, name


def _some_outputs(rng):
    names = [f"t{suffix}" for suffix in rng.choice(list(FORMATS), 5, replace=False)]
    return names, bool(rng.random() < 0.6) and any("dag" in name for name in names)


def test_every_readable_format_is_in_the_table():
    written = set(taichi_svo.file_extensions("output"))
    assert set(FORMATS) == written & set(taichi_svo.file_extensions("voxels"))


@pytest.mark.filterwarnings("ignore:.*cannot hold the channel")
@pytest.mark.parametrize("seed", range(40))
def test_meshes(seed, small_chunks):
    rng = np.random.default_rng(seed)
    mesh, size = _model(rng), int(rng.choice([8, 16, 21, 32, 50, 64]))
    options = {k: v for group in OPTIONS for k, v in group[rng.integers(len(group))].items()}
    exact = taichi_svo.build(mesh, size, **options)
    expected = exact.coords(), exact.colors(), exact.normals(), [*exact.origin, exact.voxel_size]
    if rng.random() < 0.3:
        small_chunks(3000)
    names, is_compact = _some_outputs(rng)
    taichi_svo.build(mesh, size, names, compact=is_compact, **options)
    for name in names:
        _assert_reads_back(name, *expected, is_compact)
        if "triangle_ids" in options and FORMATS[name[1:]] == (0, True):
            assert np.array_equal(taichi_svo.load(name).triangle_ids(), exact.triangle_ids())


@pytest.mark.parametrize("seed", range(20))
def test_runs_of_equal_values(seed):
    """Their lengths lie around those that a byte and a block can hold."""
    rng = np.random.default_rng(seed)
    lengths = rng.choice([1, 2, 254, 255, 256, 257, 511, 512, 513, 4095, 4096, 4097], 12)
    keys = np.sort(rng.choice(max(64**3 >> 3 * (seed % 2), lengths.sum()), lengths.sum(), False))
    bits = (keys[:, None, None] >> (3 * np.arange(6) + np.arange(3)[:, None])) & 1
    coords = bits @ (1 << np.arange(6))
    colors = (rng.integers(0, 256, (12, 3)) / np.float32(255)).repeat(lengths, axis=0)
    normals = np.eye(3)[rng.integers(3, size=12)].repeat(lengths, axis=0)
    names, is_compact = _some_outputs(rng)
    tree = taichi_svo.from_coords(coords, 64, colors=colors, normals=normals, origin=(1, 2, 3))
    tree.save(names, compact=is_compact)
    for name in names:
        expected = coords, colors.astype(np.float32), normals, [1, 2, 3, 1]
        _assert_reads_back(name, *expected, is_compact)
