"""Use from other Taichi programs."""

import random
from itertools import product

import numpy as np
import pytest
import taichi as ti
from support import oracle
from support.commands import run_python
from support.models import blob, random_grid, voxel_set
from support.rays import brute_force_hits, probing_rays

import taichi_svo
from taichi_svo.kernels import morton_decode, morton_encode, triangle_overlaps_voxel

Vectors = ti.types.ndarray(ti.math.ivec3, 1)
Rows = ti.types.ndarray(ndim=2)

HOST_PROGRAM = """
import sys
import numpy as np, taichi as ti, trimesh
import taichi_svo
from taichi_svo import kernels
from taichi.lang import impl
for name in taichi_svo.__all__:
    getattr(taichi_svo, name)
assert impl.get_runtime().prog is None

arch, cube, shell = getattr(ti, sys.argv[1]), trimesh.creation.box(), 16**3 - 14**3
wide = {"default_ip": ti.i64, "default_fp": ti.f64, "debug": True} if arch == ti.cpu else {}
trees = []
for settings in ({}, wide):
    ti.init(arch=arch, offline_cache=False, **settings)
    mine = ti.field(ti.i32, 100)
    mine.from_numpy(np.arange(100, dtype=np.int32))
    program, default_fp = impl.get_runtime().prog, impl.get_runtime().default_fp
    trees.append(taichi_svo.build(cube, 16, payload=True))
    for tree in trees:
        assert tree.voxel_count == shell and tree.contains([0, 3, 3])
    for method in ("tree", "frustum"):
        taichi_svo.render(taichi_svo.build(cube, 8, solid=True), size=(8, 8), method=method)
    model, distances = trees[0].to_device(), taichi_svo.distance_field(trees[0]).to_device()

    @ti.kernel
    def depth() -> ti.f32:
        origin, ones = ti.Vector([0.1, 0.1, 3.0]), ti.Vector([1, 1, 1])
        voxel = kernels.morton_decode(kernels.morton_encode(ones * 2097151)) - 2097151
        one = model.contains(voxel) and kernels.triangle_overlaps_voxel(ones, ones, ones, voxel, 4)
        zero = distances.trilinear(origin / 6.4) + distances.tetrahedral(origin / 6.4)
        return model.raycast(origin, ti.Vector([0, 0, -1])).distance * ti.select(one, 1, 0) + zero

    assert abs(depth() - 2.5) < 1e-5
    if arch == ti.cpu:  # a sparse field that is declared after we made ours
        later = ti.field(ti.i32)
        ti.root.pointer(ti.i, 4).dense(ti.i, 4).place(later)
        later[5] = 3

        @ti.kernel
        def total() -> ti.i32:
            found = ti.i32(0)
            for i in later:
                found += later[i]
            return found

        assert total() == 3
    assert mine.to_numpy().tolist() == list(range(100))
    assert impl.get_runtime().prog is program and impl.get_runtime().default_fp == default_fp
    assert impl.current_cfg().default_fp == default_fp and impl.current_cfg().fast_math
    del program
    ti.reset()
assert trees[0].contains([0, 3, 3])
print("intact")
"""


@pytest.mark.slow
def test_the_hosts_runtime_is_left_alone_and_may_be_reset(backend):
    result = run_python(HOST_PROGRAM, backend)
    assert "intact" in result.stdout and "Warning" not in result.stderr, result.stderr
    assert "overflow" not in result.stdout


def test_morton_functions(backend):
    @ti.kernel
    def round_trip(coords: Vectors, keys: ti.types.ndarray(ti.i64, 1), back: Vectors):
        for i in coords:
            keys[i] = morton_encode(coords[i])
            back[i] = morton_decode(keys[i])

    coords = np.random.default_rng(0).integers(2**21, size=(200, 3), dtype=np.int32)
    coords[:2] = [(2**21 - 1,) * 3, (0, 0, 0)]
    keys, back = np.zeros(200, np.int64), np.zeros_like(coords)
    round_trip(coords, keys, back)
    assert keys.tolist() == list(map(oracle.key_of, coords))
    assert np.array_equal(back, coords)


@pytest.mark.parametrize("depth", [3, 12, 21])
def test_the_triangle_voxel_function(backend, depth):
    @ti.kernel
    def overlaps(rows: Vectors, depth: ti.i32, found: ti.types.ndarray(ti.i32, 1)):
        for i in found:
            a, b, c, voxel = rows[4 * i], rows[4 * i + 1], rows[4 * i + 2], rows[4 * i + 3]
            found[i] = ti.i32(triangle_overlaps_voxel(a, b, c, voxel, depth))

    rng, rows, expected = random.Random(depth), [], []
    for _ in range(60):
        step = rng.choice([1, oracle.STEPS >> depth, oracle.STEPS // 2])
        corners = [[rng.randrange(0, oracle.STEPS + 1, step) for _ in range(3)] for _ in range(3)]
        triangle = oracle.Triangle(corners, depth)
        centre = np.average(corners, 0, [rng.random() ** 4 for _ in range(3)]) // triangle.width
        for voxel in np.clip(centre + list(product((-1, 0, 1), repeat=3)), 0, 2**depth - 1):
            rows += [*corners, voxel]
            expected.append(triangle.meets(voxel))
    found = np.zeros(len(expected), np.int32)
    overlaps(np.array(rows, np.int32), depth, found)
    assert found.astype(bool).tolist() == expected


@pytest.mark.parametrize("name", ["t.octree", "t.svdag"])
def test_a_tree_inside_a_users_kernel(backend, name):
    grid = random_grid(5, 16, 0.05)
    coords = np.argwhere(grid)
    taichi_svo.from_coords(coords, 16, colors=coords / 16, origin=(1, 2, 3), voxel_size=2).save(
        name
    )
    model = taichi_svo.load(name, arch=backend).to_device()

    @ti.kernel
    def probe(rays: Rows, results: Rows):
        for i in range(rays.shape[0]):
            origin = ti.Vector([rays[i, 0], rays[i, 1], rays[i, 2]])
            hit = model.raycast(origin, ti.Vector([rays[i, 3], rays[i, 4], rays[i, 5]]))
            inside = model.contains(ti.floor(model.to_grid(origin), ti.i32))
            values = ti.Vector([hit.hit, ti.select(inside, 1, 0), hit.distance])
            for k in ti.static(range(3)):
                results[i, k], results[i, 3 + k] = values[k], hit.voxel[k]
                results[i, 6 + k], results[i, 9 + k] = hit.normal[k], hit.color[k]

    starts, directions = probing_rays(grid, 300)
    results = np.zeros((300, 12), np.float32)
    probe(np.hstack([starts * 2 + (1, 2, 3), directions * 3], dtype=np.float32), results)
    model.destroy()
    distances, voxels, normals = brute_force_hits(grid, starts, directions)
    met = np.isfinite(distances)
    colors = voxels / 16 * met[:, None]
    expected = np.column_stack([met, distances == 0, distances * 2, voxels, normals, colors])
    assert np.allclose(results, expected, atol=1e-3)


def _on_device(values, dtype, form):
    make = {
        "vector field": lambda: ti.Vector.field(3, dtype, len(values)),
        "vector ndarray": lambda: ti.Vector.ndarray(3, dtype, len(values)),
        "rows": lambda: ti.ndarray(dtype, values.shape),
        "flat": lambda: ti.field(dtype, values.size),
    }
    array = make[form]()
    values = values.astype(np.float32 if dtype == ti.f32 else np.int32)
    array.from_numpy(values.reshape(-1) if form == "flat" else values)
    return array


@pytest.mark.parametrize(
    ("form", "target"),
    [
        ("vector field", "dense"),
        ("vector ndarray", "ndarray"),
        ("rows", "sparse"),
        ("flat", "offset"),
    ],
)
def test_voxelizing_into_a_field_frame_after_frame(backend, form, target):
    """The field is longer than one region, and the mesh sticks out of it."""
    if target == "sparse" and backend in ("vulkan", "metal"):
        pytest.skip(f"{backend} has no sparse SNodes")
    shape, mesh = (640, 16, 24), blob(2)
    if target == "sparse":
        field = ti.field(ti.i32)
        ti.root.pointer(ti.ijk, (80, 2, 3)).dense(ti.ijk, 8).place(field)
    elif target == "ndarray":
        field = ti.ndarray(ti.f32, shape)
    else:
        field = ti.field(ti.i32, shape, offset=(-8, 0, 4) if target == "offset" else None)
    voxelizer = taichi_svo.FieldVoxelizer(field, origin=(0, 2, 2), voxel_size=1)
    faces = _on_device(mesh.faces, ti.i32, form)
    for centre in (505, 30):
        points = np.round(((mesh.vertices - (3, -2, 5)) * 14 + (centre, 12, 15)) * 4) / 4
        voxelizer.voxelize(_on_device(points, ti.f32, form), faces, value=7)
        voxels = np.array(list(oracle.owners(points[mesh.faces] * 2**14, 10))) - (0, 2, 2)
        voxels = voxels[((voxels >= 0) & (voxels < shape)).all(axis=1)]
        # The field's far side counts as its last layer, which the larger grid cannot know.
        extra = voxel_set(field.to_numpy() == 7) ^ set(map(tuple, voxels.tolist()))
        assert len(voxels) > 500 and all(y == 15 or z == 23 for _, y, z in extra) and len(extra) < 9


def test_huge_and_invalid_triangles_in_a_field(backend):
    field = ti.field(ti.i32, (16, 16, 16))
    points = np.array(
        [(-900, -900, 0.3), (900, -900, 0.3), (0, 900, 0.3), (np.nan, 0, 0), (1e30, 0, 0)]
    )
    faces = np.array([(0, 1, 2), (0, 1, 3), (0, 2, 4), (0, 1, 99), (0, 1, -1)])
    arrays = _on_device(points, ti.f32, "rows"), _on_device(faces, ti.i32, "rows")
    taichi_svo.FieldVoxelizer(field).voxelize(*arrays)
    assert voxel_set(field.to_numpy()) == {(x, y, 4) for x in range(16) for y in range(16)}
