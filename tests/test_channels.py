"""A caller's own channels survive our files, copies, crops and coarsening, in solids too."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import oracle
from support.commands import invoke
from support.labels import LABEL, labelled_cube, labels_of_cube
from support.models import blob, box, contents, folder_contents

import taichi_svo
from taichi_svo import Channel
from taichi_svo.api.volume import contents_of

OURS = ["t.octree", "t.svdag", "t.ssvdag", "t.npz"]
WIND = Channel("wind", np.float64, 2, fill=np.nan, coarsening="mean")
WET = Channel("wet", bool)


def _assert_is_the_cube(tree, size):
    assert tree.voxel_count == size**3 and LABEL in tree.channels
    assert tree.channel(LABEL).dtype == np.uint16
    assert np.array_equal(tree.channel("label"), labels_of_cube(tree.coords(), size))


def _chunks(tree):
    return list(contents_of(tree).source.chunks(1 << 20))


@pytest.mark.parametrize("options", [{}, {"color": "normal"}, {"color": "linear"}])
def test_a_label_survives_every_format(backend, options):
    _assert_is_the_cube(labelled_cube(64, arch=backend, **options), 64)
    labelled_cube(64, OURS, arch=backend, **options)
    for name in OURS:
        _assert_is_the_cube(taichi_svo.load(name), 64)
        assert taichi_svo.info(name, verify=True)["channels"] == ["label"]


@pytest.mark.parametrize("source", OURS)
def test_copies_have_the_same_bytes(source, small_chunks):
    labelled_cube(64, OURS)
    small_chunks(700)
    taichi_svo.build(source, output=["u.octree", "u.npz"])
    taichi_svo.build(source, output=["u.svdag", "u.ssvdag"])
    assert contents("u") == contents("t")


@pytest.mark.parametrize("source", OURS)
def test_coarsening(source):
    labelled_cube(64, source)
    for level in (5, 3, 1):
        coarse = taichi_svo.build(source, 2**level, "coarse.svdag")
        # The greatest label wins, and every cell at a side has inner voxels but at an edge.
        expected = np.where(coarse.coords()[:, 0] == 0, 300, 7)
        assert np.array_equal(coarse.channel(LABEL), expected)
        assert np.array_equal(taichi_svo.load(source).channel(LABEL, level), expected)


def test_a_full_dag_is_read_as_one_span():
    taichi_svo.build(box((0, 0, 0), (1, 1, 1)), 1024, ["t.svdag", "t.ssvdag"], solid=True)
    for name in ("t.svdag", "t.ssvdag"):
        (chunk,) = _chunks(taichi_svo.load(name))
        assert (len(chunk.keys), chunk.voxel_count) == (1, 1024**3)


@pytest.mark.parametrize("options", [{}, {"fixed_color": (1, 0, 0.5)}])
def test_a_solid_with_values_costs_its_surface(options):
    """Only the blocks at the sides, which are 16 voxels thick, may be listed."""
    for tree in (labelled_cube(192, **options), labelled_cube(192, "t.svdag", **options)):
        chunks = _chunks(tree)
        assert sum(chunk.listed_count for chunk in chunks) <= 192**3 - 160**3
        assert {v for chunk in chunks for v in chunk.span_values[LABEL].tolist()} == {7}
    assert Path("t.svdagchannels").stat().st_size < 20 * 6 * 192**2  # A run takes 10 bytes.


@pytest.mark.parametrize("seed", range(8))
def test_boxes_of_values_in_any_chunks(seed, small_chunks):
    rng, labels = np.random.default_rng(seed), np.zeros((64,) * 3, np.uint16)
    for label in range(1, 6):
        low = rng.integers(0, 3, 3) * 16 + rng.integers(0, 9, 3) * (label > 3)
        labels[tuple(map(slice, low, low + 32))] = label
    coords = np.array(sorted(np.argwhere(labels).tolist(), key=oracle.key_of))
    label = labels[tuple(coords.T)]
    values = {
        LABEL: label,
        WET: label % 2,
        WIND: np.where(label > 2, np.nan, -0.0)[:, None] + [-0.0, 1],
    }
    tree = taichi_svo.from_coords(coords, 64, channels=values)
    small_chunks(int(rng.choice([64, 3000, 10**6])))
    tree.save(OURS)
    for name in OURS:
        loaded = taichi_svo.load(name)
        assert loaded.channels == (LABEL, WET, WIND) and np.isnan(loaded.channels[2].fill)
        for channel, expected in values.items():
            assert loaded.channel(channel).tobytes() == expected.astype(channel.dtype).tobytes()


@pytest.mark.parametrize("name", OURS)
def test_triangle_ids_are_stored(name):
    mesh = blob(1)
    taichi_svo.build(mesh, 16, name, triangle_ids=True)
    low, side = mesh.bounds.mean(axis=0) - mesh.extents.max() / 2, mesh.extents.max()
    owners = oracle.owners(np.rint((mesh.triangles - low) / side * oracle.STEPS), 4)
    tree = taichi_svo.load(name)
    assert dict(zip(map(tuple, tree.coords().tolist()), tree.triangle_ids(), strict=True)) == owners


@pytest.mark.parametrize("name", ["t.vox", "t.binvox", "t.ply", "t.glb", "t.vdb"])
def test_a_format_without_room_warns(name):
    with pytest.warns(taichi_svo.SvoWarning, match=f"{name}: cannot hold the channel label"):
        tree = labelled_cube(8, name)
    _assert_is_the_cube(tree, 8)
    with pytest.warns(taichi_svo.SvoWarning, match="channel label"):
        tree.save(name)


def test_colours_warn_only_if_they_were_asked_for(recwarn):
    taichi_svo.build(blob(1), 8, ["t.npy", "t.vox"])
    taichi_svo.build(blob(1), 8, "t.vox", color="normal")
    assert not [found for found in recwarn if found.category is taichi_svo.SvoWarning]
    with pytest.warns(taichi_svo.SvoWarning, match=r"t\.npy: cannot hold the channel color"):
        taichi_svo.build(blob(1), 8, "t.npy", color="normal")


@pytest.mark.parametrize("suffix", [".octree", ".svdag", ".ssvdag"])
def test_a_companion_that_is_missing_foreign_or_damaged_is_noticed(suffix):
    for stem, label in (("t", 1), ("other", 2)):
        taichi_svo.from_coords([[5, 2, 3]], channels={LABEL: [label * 0x4D4D]}).save(stem + suffix)
    companion = Path(f"t{suffix}channels")
    damaged = companion.read_bytes().replace(b"\nMM", b"\nML")
    for data in (Path(f"other{suffix}channels").read_bytes(), damaged, damaged[:-30], None):
        companion.write_bytes(data) if data else companion.unlink()
        with pytest.raises(taichi_svo.InputError, match=companion.name):
            taichi_svo.info(f"t{suffix}", verify=True)
        assert invoke("export", f"t{suffix}", "out.npz").exit_code == 1


def test_a_tree_without_channels_takes_the_old_companion_away():
    labelled_cube(8, "t.svdag")
    assert json.loads(Path("t.svdag.json").read_text())["version"] == 3
    assert taichi_svo.build(box((0, 0, 0), (1, 1, 1)), 8, "t.svdag").channels == ()
    assert set(folder_contents()) == {"t.svdag", "t.svdag.json"}


@pytest.mark.parametrize(
    "declaration",
    [
        ("a/b", np.uint8),
        ("", np.uint8),
        ("x", object),
        ("x", np.uint8, 0),
        ("x", np.uint8, 1, -1),
        ("x", np.uint8, 1, 0, "median"),
        ("x", np.float32, 2, 0, "normalized mean"),
    ],
)
def test_wrong_declarations(declaration):
    with pytest.raises(taichi_svo.OptionError):
        Channel(*declaration)


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ({LABEL: [1, 2]}, "a row for each"),
        ({LABEL: [70000]}, "fit uint16"),
        ({LABEL: [0.5]}, "fit uint16"),
        ({"label": [1]}, "taichi_svo.Channel"),
        ({Channel("color", np.uint8): [1]}, "is taken"),
        ({LABEL: [1], Channel("label", np.int8): [1]}, "is taken"),
    ],
)
def test_wrong_values(channels, message):
    with pytest.raises(taichi_svo.SvoError, match=message):
        taichi_svo.from_coords([[0, 0, 0]], channels=channels)
    with pytest.raises(taichi_svo.SvoError, match=message):
        taichi_svo.build((np.eye(3), [[0, 1, 2]]), 4, "t.svdag", channels=channels)
    assert not folder_contents()


def test_an_unknown_channel_is_named():
    with pytest.raises(taichi_svo.OptionError, match=r"no channel 'heat'\. It has label"):
        labelled_cube(4).channel("heat")
