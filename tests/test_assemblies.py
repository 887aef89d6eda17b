"""Merged inputs, labels, booleans and fractions."""

import json
import operator
from pathlib import Path

import manifold3d
import numpy as np
import pytest
import trimesh
from support.commands import invoke
from support.gltf import CASES
from support.models import as_manifold, blob, box, contents, random_grid
from support.samples import sample

import taichi_svo
from taichi_svo import Assembly

TURN = trimesh.transformations.euler_matrix(0.3, 0.5, 0.7)
UNIT = {"voxel_size": 1, "crop": True}


def _ball(radius, centre):
    return trimesh.creation.icosphere(2, radius).apply_translation(centre)


def _alone(mesh, tree, **options):
    return taichi_svo.build(mesh, like=tree, solid=True, **options).to_dense()


def _shares(solid, tree):
    """manifold3d's volume in each voxel of a tree's whole shape."""
    solid = solid.transform(np.linalg.inv(tree.affine)[:3]).translate((0.5, 0.5, 0.5))
    shares, (across, high, deep) = np.zeros(tree.shape), tree.shape
    for x in range(across):
        slab = solid ^ manifold3d.Manifold.cube((1, high, deep)).translate((x, 0, 0))
        for y in range(high):
            column = slab ^ manifold3d.Manifold.cube((1, 1, deep)).translate((x, y, 0))
            for z in range(0 if column.is_empty() else deep):
                shares[x, y, z] = (
                    column ^ manifold3d.Manifold.cube().translate((x, y, z))
                ).volume()
    return shares


@pytest.mark.parametrize("rule", ["conservative", "center"])
def test_the_later_part_wins(backend, rule, small_chunks):
    small_chunks(20_000)
    rng = np.random.default_rng(1)
    parts = [_ball(rng.uniform(0.3, 2), rng.uniform(0, 6, 3)) for _ in range(9)]
    options = {"solid": True, "rule": rule, "arch": backend}
    tree = taichi_svo.build(Assembly(parts), 100, labels="file", crop=True, **options)
    expected = np.zeros(tree.shape, np.uint16)
    for label, part in enumerate(parts, 1):
        expected[_alone(part, tree, rule=rule, arch=backend)] = label
    assert np.array_equal(tree.to_dense(channel="label"), expected)
    assert np.array_equal(tree.labels(), expected[tuple(tree.coords().T)])
    merged = taichi_svo.build(Assembly(parts), 100, crop=True, **options)
    assert np.array_equal(merged.to_dense(), expected > 0) and not merged.channels


def test_a_shared_wall_goes_to_one_part():
    """It lies exactly on a layer of centres."""
    parts = {"left": box((0, 0, 0), (4.5, 6, 6)), "right": box((4.5, 0, 0), (10, 6, 6))}
    tree = taichi_svo.build(Assembly(parts), rule="center", labels="file", **UNIT)
    assert tree.label_names == ("left", "right")
    assert (tree.to_dense(channel="label").T == [1] * 4 + [2] * 6).all()


def test_merged_surfaces_keep_their_colours_and_triangles():
    parts = [box((0, 0, 0), (4, 4, 4)), blob(), box((9, 0, 0), (12, 4, 4))]
    parts[0].visual.face_colors = (255, 0, 0, 255)
    for options in ({}, {"solid": True, "labels": "file"}):
        tree = taichi_svo.build(Assembly(parts), 48, triangle_ids=True, **options)
        ids, is_right = tree.triangle_ids(), tree.to_world(tree.coords())[:, 0] > 8
        assert (tree.colors()[(ids >= 0) & (ids < 12)] == (1, 0, 0)).all()
        assert ids[is_right & (ids >= 0)].min() == 12 + len(blob().faces)


@pytest.mark.parametrize("suffix", [".obj", ".stl", ".glb", ".3mf", None])
def test_labels_by_part(suffix):
    parts = {"base": box((0, 0, 0), (8, 4, 2)), "tower one": box((1, 1, 2), (3, 3, 9))}
    source = scene = trimesh.Scene()
    for name, part in parts.items():
        scene.add_geometry(part, name, name)
    if suffix == ".3mf":
        source = CASES / "tetra.3mf"
        assert len(taichi_svo.build(source, 8, labels="part").label_names) == 1
        return
    if suffix:
        scene.export(source := f"t{suffix}")
    if suffix == ".stl":
        texts = (
            trimesh.exchange.stl.export_stl_ascii(p).partition("\n")[2] for p in parts.values()
        )
        Path(source).write_text(
            "".join(f"solid {n}\n{t}\n" for n, t in zip(parts, texts, strict=True))
        )
    tree = taichi_svo.build(source, rule="center", labels="part", **UNIT)
    counts = dict(zip(tree.label_names, np.bincount(tree.labels())[1:], strict=True))
    assert counts == {"base": 64, "tower one": 28}


def test_materials_that_are_only_painted_on_leave_the_body_whole():
    cube = box((0, 0, 0), (8, 8, 8))
    is_top = cube.face_normals[:, 2] > 0.5
    lines = ["v {} {} {}".format(*v) for v in cube.vertices]
    for name, faces in (("steel", cube.faces[~is_top]), ("paint", cube.faces[is_top])):
        lines += [f"usemtl {name}", *("f {} {} {}".format(*f) for f in faces + 1)]
    Path("t.obj").write_text("\n".join(lines))
    tree = taichi_svo.build("t.obj", solid=True, labels="material", **UNIT)
    assert tree.label_names == ("steel", "paint")
    assert (tree.to_dense(channel="label") == [1] * 7 + [2]).all()


@pytest.mark.parametrize("name", ["t.npz", "t.svdag", "t.ssvdag", "t.octree"])
def test_our_files_keep_labels_fractions_and_any_grid(name):
    parts = Assembly({"a é": _ball(3, (0, 0, 0)), "b": _ball(2, (3, 0, 0))})
    options = {"voxel_size": (0.5, 0.25, 0.4), "labels": "file", "fractions": True, "space": "lps"}
    tree = taichi_svo.build(parts, **options)
    taichi_svo.build(parts, output=name, **options)
    loaded = taichi_svo.load(name)
    assert loaded.label_names == ("a é", "b") and np.array_equal(loaded.affine, tree.affine)
    assert np.array_equal(loaded.labels(), tree.labels())
    assert np.array_equal(loaded.fractions(), tree.fractions())


@pytest.mark.parametrize("seed", range(3))
def test_booleans_of_trees_equal_numpys(backend, seed):
    rng = np.random.default_rng(seed)
    blocks = [
        random_grid(seed + n, 3, 0.6).repeat(25, 0).repeat(20, 1).repeat(17, 2) for n in (0, 9)
    ]
    cells = [b ^ (rng.random(b.shape) < 0.0002) for b in blocks]
    shift = rng.integers(0, 30, 3) * (seed > 0)
    a, b = (
        taichi_svo.from_dense(c, origin=o * 0.5, voxel_size=0.5, crop=True, arch=backend)
        for c, o in zip(cells, (shift * 0, shift), strict=True)
    )
    a.save("a.svdag")
    a = taichi_svo.load("a.svdag", arch=backend)
    first, second = (
        np.pad(cells[0], np.c_[shift * 0, shift]),
        np.pad(cells[1], np.c_[shift, shift * 0]),
    )
    own, others = tuple(map(slice, a.shape)), tuple(map(slice, shift, shift + a.shape))
    assert np.array_equal((a | b).to_dense(), first | second)
    assert np.array_equal((a & b).to_dense(), (first & second)[own])
    assert np.array_equal((a - b).to_dense(), (first & ~second)[own])
    assert np.array_equal((b - a).to_dense(), (second & ~first)[others])


def test_booleans_of_meshes_equal_numpys(backend):
    body, hole, limit = blob(), _ball(0.6, (3.8, -2, 5)), box((0, -9, 4.7), (9, 9, 9))
    whole = taichi_svo.build(body, 90, solid=True, arch=backend)
    taichi_svo.build(hole, output="hole.svdag", like=whole, solid=True, arch=backend)
    expected = (
        whole.to_dense() & ~_alone(hole, whole, arch=backend) & _alone(limit, whole, arch=backend)
    )
    for source, cutter in ((body, hole), (body, "hole.svdag"), (whole, hole)):
        tree = taichi_svo.build(source, 90, subtract=cutter, intersect=[limit], arch=backend)
        assert np.array_equal(tree.to_dense(), expected)
        assert np.array_equal(tree.colors(), whole.colors()[expected[tuple(whole.coords().T)]])


@pytest.mark.parametrize("combine", [operator.or_, operator.and_, operator.sub])
def test_grids_that_do_not_line_up_are_refused(combine):
    a = taichi_svo.from_coords([[1, 1, 1]])
    for options in ({"origin": (0.5, 0, 0)}, {"voxel_size": 1.1}):
        with pytest.raises(taichi_svo.OptionError, match="--like"):
            combine(a, taichi_svo.from_coords([[1, 1, 1]], **options))


def test_a_union_matches_labels_by_name():
    def labelled(**parts):
        return taichi_svo.build(Assembly(parts), rule="center", labels="file", **UNIT)

    cubes = [box((2 * n, 0, 0), (2 * n + 2, 2, 2)) for n in range(4)]
    both = labelled(a=cubes[0], b=cubes[1]) | labelled(c=cubes[2], a=cubes[3])
    assert both.label_names == ("a", "b", "c")
    assert both.to_dense(channel="label")[::2, 0, 0].tolist() == [1, 2, 3, 1]


def test_nothing_left_warns():
    with pytest.warns(taichi_svo.SvoWarning, match="empty"):
        tree = taichi_svo.build(_ball(1, (0, 0, 0)), 16, subtract=_ball(3, (0, 0, 0)))
    assert tree.voxel_count == 0


@pytest.mark.parametrize(
    ("how", "combine"),
    [("subtract", operator.sub), ("intersect", operator.xor), ("merge", operator.add)],
)
def test_a_smooth_mesh_of_a_boolean(how, combine):
    a, b = (
        box((0, 0, 0), (2, 2, 2)),
        box((1, 0.5, 0.7), (3, 1.5, 3)).apply_transform(
            trimesh.transformations.rotation_matrix(0.2, (1, 1, 0))
        ),
    )
    source, options = (Assembly([a, b]), {"solid": True}) if how == "merge" else (a, {how: b})
    taichi_svo.distance_field(source, 64, "t.stl", **options)
    mesh = trimesh.load_mesh("t.stl")
    assert mesh.is_volume and mesh.body_count == 1
    assert mesh.volume == pytest.approx(combine(as_manifold(a), as_manifold(b)).volume(), rel=3e-3)
    dense = taichi_svo.distance_field(source, 32, **options)
    assert np.array_equal(dense.distances <= 0, taichi_svo.build(source, 32, **options).to_dense())


@pytest.mark.parametrize(
    "options",
    [
        {"grid_size": 14},
        {"voxel_size": (0.3, 0.11, 0.2)},
        {"grid_size": 9, "bounds": (2.5, -2.4, 4.9, 3.9, -1, 6.3)},
    ],
)
def test_fractions_are_exact(backend, options):
    tree = taichi_svo.build(blob(2), fractions=True, arch=backend, **options)
    assert (
        np.abs(tree.to_dense(channel="fraction") - _shares(as_manifold(blob(2)), tree)).max() < 1e-4
    )


def test_fractions_of_large_triangles_across_partitions(small_chunks):
    small_chunks(30_000)
    rod = box((0, 0, 0), (3.3, 4.1, 1100)).apply_transform(
        trimesh.transformations.euler_matrix(0.002, 0.003, 0.7)
    )
    tree = taichi_svo.build(rod, fractions=True, **UNIT)
    assert np.abs(tree.to_dense(channel="fraction") - _shares(as_manifold(rod), tree)).max() < 1e-4


def test_spots_fractions_sum_to_its_volume():
    spot = trimesh.load_mesh(sample("meshes/spot.obj"))
    tree = taichi_svo.build(spot, 200, fractions=True)
    assert tree.fractions().sum(dtype=float) * tree.voxel_size**3 == pytest.approx(
        spot.volume, rel=1e-5
    )


@pytest.mark.parametrize("how", ["one mesh", "merged", "labelled", "subtract", "intersect"])
def test_overlapping_parts_count_once(backend, how):
    """Two of the boxes' sides coincide."""
    a, b = (
        box(*ends).apply_transform(TURN)
        for ends in (((0, 0, 0), (2, 2, 2)), ((1.1, 0, 0.6), (3, 2, 2.5)))
    )
    source, options, combine = {
        "one mesh": (a + b, {}, operator.add),
        "merged": (Assembly([a, b]), {}, operator.add),
        "labelled": (Assembly([a, b]), {"labels": "file"}, operator.add),
        "subtract": (a, {"subtract": b}, operator.sub),
        "intersect": (a, {"intersect": b}, operator.xor),
    }[how]
    tree = taichi_svo.build(source, 20, fractions=True, arch=backend, **options)
    errors = np.abs(
        tree.to_dense(channel="fraction") - _shares(combine(as_manifold(a), as_manifold(b)), tree)
    )
    assert errors.max() < 0.02 and np.quantile(errors, 0.9) < 1e-4


def test_the_memory_limit_changes_nothing(small_chunks):
    parts = Assembly([_ball(2, (0, 0, 0)), _ball(1.5, (2, 0, 0)), _ball(1, (5, 0, 0))])
    options = {"labels": "file", "fractions": True, "subtract": _ball(1, (0, 2, 0))}
    taichi_svo.build(parts, 80, "whole.svdag", **options)
    small_chunks(5000)
    taichi_svo.build(parts, 80, "split.svdag", **options)
    assert contents("whole") == contents("split")


def test_the_commands():
    for name, part in (
        ("a", box((0, 0, 0), (4, 4, 4))),
        ("b", box((4, 0, 0), (6, 4, 4))),
        ("c", box((-1, -1, 3), (9, 9, 9))),
    ):
        part.export(f"{name}.stl")
    flags = (
        "--merge",
        "--labels",
        "file",
        "--rule",
        "center",
        "--voxel-size",
        "1,2,0.5",
        "--subtract",
        "c.stl",
    )
    facts = json.loads(invoke("build", "a.stl", "b.stl", *flags, "-o", "t.svdag", "--json").stdout)
    assert (facts["labels"], facts["shape"], facts["spacing"]) == (
        ["a", "b"],
        [6, 2, 8],
        [1, 2, 0.5],
    )
    assert taichi_svo.info("t.svdag")["labels"] == [
        {"label": 1, "name": "a", "voxels": 48, "volume": 48},
        {"label": 2, "name": "b", "voxels": 24, "volume": 24},
    ]
    assert "'b': 24 voxels, volume 24" in invoke("info", "t.svdag").stdout
    assert (
        invoke(
            "distance", "a.stl", "b.stl", "--merge", "--solid", "-s", 24, "-o", "t.ply"
        ).exit_code
        == 0
    )
    assert trimesh.load_mesh("t.ply").volume == pytest.approx(96, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": "colour"}, "labeling"),
        ({"fractions": True, "rule": "center"}, "Fractions need"),
        ({"voxel_size": (1, 2)}, "3 finite"),
        ({"voxel_size": (1, 2, 0)}, "positive"),
        ({"voxel_size": (1, 2, 1), "seal": 1}, "cubic voxels"),
        ({"like": "t.npy", "grid_size": 4}, "whole grid"),
        ({"like": CASES / "table.obj"}, "has no grid"),
        ({"space": "las"}, "space"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(taichi_svo.OptionError, match=message):
        taichi_svo.build(blob(), **options)


@pytest.mark.parametrize("spacing", [1, (1, 0.5, 2)])
def test_a_cut_shows_each_label_in_its_colour(backend, spacing):
    parts = Assembly([box((0, 0, 0), (16, 16, 16)), box((4, 4, 4), (12, 12, 12))])
    tree = taichi_svo.build(parts, voxel_size=spacing, rule="center", labels="file", arch=backend)
    options = {
        "size": (65, 65),
        "samples": 1,
        "camera": taichi_svo.Camera(eye=(8, 8, 48), target=(8, 8, 8)),
    }
    whole, cut = (taichi_svo.render(tree, cut=cut, **options) for cut in (None, "z=6"))
    assert (whole.distances[32, 32], cut.distances[32, 32]) == pytest.approx((32, 42), abs=1e-3)
    for picture, differs in ((whole, False), (cut, True)):
        inner, outer = picture.pixels[32, [32, 50]].astype(int)
        assert (np.abs(inner - outer).max() > 40) == differs
    with pytest.raises(taichi_svo.OptionError, match="between 0 and 16"):
        taichi_svo.render(tree, cut="x=99")
