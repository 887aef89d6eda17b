"""Volume images, as independent readers see them, and grids that are given."""

from pathlib import Path

import h5py
import igl
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK
import tifffile
import trimesh
from PIL import Image
from support.commands import invoke
from support.fuzzing import fuzz
from support.models import blob, box, folder_contents
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import taichi_svo

NAMES = ("plain", 'a\nencoding: raw\n\n"<é>&,=\\n')
PARTS = [
    box((-3, 1, 2), (4, 6, 5)),
    trimesh.creation.icosphere(2, 2.3).apply_translation((3, 5, 6)),
]
SHAPE, TO_LPS = (21, 18, 7), np.diag([-1, -1, 1, 1])
READ = [".nii", ".nii.gz", ".nrrd", ".tif"]


def _affine(is_mirrored=False):
    affine = trimesh.transformations.euler_matrix(0.3, -0.2, 0.5) @ np.diag([0.5, 0.3, 0.8, 1])
    affine[:, 0] *= -1 if is_mirrored else 1
    affine[:3, 3] = np.array([1, 4, 5]) - affine[:3, :3] @ np.array(SHAPE) / 2
    return affine


def _centres(affine):
    return np.indices(SHAPE).reshape(3, -1).T @ affine[:3, :3].T + affine[:3, 3]


def _labels_at(points, parts=PARTS):
    labels = np.zeros(len(points), np.uint16)
    for label, part in enumerate(parts, 1):
        labels[igl.winding_number(np.array(part.vertices), np.array(part.faces), points) > 0.5] = (
            label
        )
    return labels


def _reference(affine, name="ref.nii.gz"):
    image = nibabel.Nifti1Image(np.zeros(SHAPE, np.int16), affine)
    image.set_qform(affine + np.eye(4, k=3), 1)
    nibabel.save(image, name)
    return name


def _build(output, **options):
    parts = taichi_svo.Assembly(dict(zip(NAMES, PARTS, strict=True)))
    return taichi_svo.build(parts, output=output, rule="center", labels="file", **options)


@pytest.mark.parametrize("is_mirrored", [False, True])
def test_readers_find_each_voxel_of_an_oblique_grid(backend, is_mirrored, small_chunks):
    small_chunks(600)
    affine, names = (
        _affine(is_mirrored),
        ["t.nii", "t.nii.gz", "t.nrrd", "t.vti", "t.tif", "t.h5", "t.npy", "s/{z}.png"],
    )
    tree = _build(names, like=_reference(affine), arch=backend)
    expected = _labels_at(_centres(affine)).reshape(SHAPE)
    assert expected[..., 0].any() and expected[:, 0].any()  # The model reaches beyond the image.
    assert np.allclose(tree.affine, affine, atol=1e-5) and np.array_equal(
        np.load("t.npy"), expected
    )
    for name in ("t.nii", "t.nii.gz"):
        image, reference = nibabel.load(name), nibabel.load("ref.nii.gz")
        assert np.array_equal(image.dataobj, expected) and image.get_data_dtype() == np.uint16
        assert np.array_equal(image.get_sform(), reference.get_sform())
        assert np.array_equal(image.get_qform(), reference.get_qform())

    image = SimpleITK.ReadImage("t.nrrd")
    assert np.array_equal(SimpleITK.GetArrayFromImage(image).T, expected)
    assert np.allclose(
        image.TransformIndexToPhysicalPoint((3, 7, 5)),
        (TO_LPS @ affine @ (3, 7, 5, 1))[:3],
        atol=1e-5,
    )

    reader = vtkXMLImageDataReader()
    reader.SetFileName("t.vti")
    reader.Update()
    image, centre = reader.GetOutput(), [0.0] * 3
    assert np.array_equal(vtk_to_numpy(image.GetCellData().GetScalars()), expected.T.ravel())
    image.TransformContinuousIndexToPhysicalPoint((3.5, 7.5, 5.5), centre)
    assert np.allclose(centre, (affine @ (3, 7, 5, 1))[:3], atol=1e-5)
    assert (
        tuple(map(image.GetFieldData().GetAbstractArray("label_names").GetValue, (0, 1))) == NAMES
    )

    with tifffile.TiffFile("t.tif") as file:
        assert np.array_equal(file.asarray().T, expected)
        sizes = [*1 / np.array(file.pages[0].resolution), file.imagej_metadata["spacing"]]
        assert np.allclose(sizes, (0.5, 0.3, 0.8))
    with h5py.File("t.h5") as file:
        assert file["data"].dtype == np.int16 and np.array_equal(file["data"][:] + 1, expected)
        assert np.allclose(file.attrs["dx_dy_dz"], (0.5, 0.3, 0.8))
        assert tuple(file["label_names"].asstr()) == NAMES
    assert sorted(folder_contents("s")) == [f"{z:04}.png" for z in range(7)]
    for z in range(7):
        with Image.open(f"s/{z:04}.png") as picture:
            assert np.array_equal(np.array(picture)[::-1].T, expected[..., z])
            assert np.array_equal(
                np.array(picture.convert("RGB")).any(axis=2), np.array(picture) > 0
            )


def test_a_mask_and_fractions():
    cube = box((0, 0, 0), (3, 2, 1.5))
    options = {"voxel_size": 1, "bounds": (0, 0, 0, 4, 2, 2), "crop": True}
    tree = taichi_svo.build(cube, output=["f.nii", "f.npy", "f{z}.png"], fractions=True, **options)
    expected = np.einsum("i,j,k", [1, 1, 1, 0], [1, 1], [1, 0.5])
    assert np.allclose(np.load("f.npy"), expected) and np.allclose(
        nibabel.load("f.nii").dataobj, expected
    )
    assert np.array_equal(nibabel.load("f.nii").affine, tree.affine) and tree.affine[0, 3] == 0.5
    assert np.array(Image.open("f0001.png")).tolist() == [[128, 128, 128, 0]] * 2
    assert taichi_svo.load("f.nii").fractions().sum() == pytest.approx(9)
    taichi_svo.build(cube, output=["m.nrrd", "m{z}.png", "m.h5"], rule="center", **options)
    assert np.array_equal(nrrd.read("m.nrrd")[0], expected > 0)
    assert np.array(Image.open("m0000.png")).tolist() == [[255, 255, 255, 0]] * 2
    with h5py.File("m.h5") as file:
        assert np.array_equal(file["data"], np.where(expected > 0, 0, -1))


@pytest.mark.parametrize("suffix", READ)
def test_labels_and_their_names_come_back(suffix):
    tree = _build(f"t{suffix}", voxel_size=(0.5, 0.3, 0.8))
    loaded = taichi_svo.load(f"t{suffix}")
    assert loaded.label_names == NAMES and np.allclose(loaded.spacing, (0.5, 0.3, 0.8))
    assert np.array_equal(loaded.to_dense(channel="label"), tree.to_dense(channel="label"))
    assert suffix == ".tif" or np.allclose(loaded.affine, tree.affine, atol=1e-6)


@pytest.mark.parametrize("suffix", READ)
def test_a_scan_by_another_program_is_thresholded(suffix):
    values = np.random.default_rng(0).integers(-1000, 1000, SHAPE).astype(np.int16)
    image = SimpleITK.GetImageFromArray(values.T)
    image.SetSpacing((0.5, 0.25, 2))
    image.SetOrigin((1, 2, 3))
    SimpleITK.WriteImage(image, f"t{suffix}", suffix == ".nrrd")
    tree = taichi_svo.load(f"t{suffix}", threshold=300)
    assert np.array_equal(tree.to_dense(), values > 300) and not tree.channels
    place = {".nrrd": (1.5, 2.25, 5), ".tif": (1.5, 1.5, 1.5)}.get(suffix, (-1.5, -2.25, 5))
    assert np.allclose(tree.to_world([1.5, 1.5, 1.5]), place)
    with pytest.warns(taichi_svo.SvoWarning, match="--threshold"):
        taichi_svo.load(f"t{suffix}")


def test_the_other_space():
    affine, mesh = _affine(), PARTS[1].copy().apply_translation((20, 0, 0))
    affine[0, 3] += 20
    in_lps, expected = mesh.copy().apply_transform(TO_LPS), _labels_at(_centres(affine), [mesh])
    options = {"like": _reference(affine), "rule": "center"}
    with pytest.warns(taichi_svo.SvoWarning, match="--space lps"):
        assert taichi_svo.build(in_lps, **options).voxel_count == 0
    tree = taichi_svo.build(in_lps, output="t.nrrd", space="lps", **options)
    assert np.array_equal(tree.to_dense().ravel(), expected)
    taichi_svo.build(in_lps, 8, "t.nii", space="lps")
    assert (nibabel.load("t.nii").affine @ (3.5, 3.5, 3.5, 1))[:3] == pytest.approx((23, 5, 6))


def test_rays_and_pictures_follow_an_oblique_grid(backend):
    affine = _affine(is_mirrored=True)
    nibabel.save(nibabel.Nifti1Image(np.ones(SHAPE, np.uint8), affine), "t.nii")
    tree, centre = taichi_svo.load("t.nii", arch=backend), (affine @ (10, 8.5, 3, 1))[:3]
    across = affine[:3, 0] / 0.5
    hits = tree.raycast(centre + 30 * across, -across)
    assert hits.distance == pytest.approx(30 - 10.5 * 0.5, abs=1e-4) and hits.voxel[0, 0] == 20
    assert np.allclose(hits.normal, across, atol=1e-5)
    camera = taichi_svo.Camera(eye=centre + 30 * across, target=centre)
    picture = taichi_svo.render(tree, size=(33, 33), samples=1, camera=camera)
    assert picture.distances[16, 16] == pytest.approx(30 - 10.5 * 0.5, abs=1e-3)


@pytest.mark.parametrize("band", [None, 2])
def test_distances_as_floats(band):
    field = taichi_svo.distance_field(
        blob(), 40, ["t.npy", "t.nii.gz", "t.tif"], solid=True, crop=True, band=band
    )
    centres = field.to_world(np.moveaxis(np.indices(field.shape), 0, -1) + 0.5)
    for found in (np.load("t.npy"), nibabel.load("t.nii.gz").dataobj, tifffile.imread("t.tif").T):
        assert found.dtype == np.float32 and np.allclose(found, field.sample(centres), atol=1e-5)


def test_slices_replace_earlier_ones_all_or_nothing(monkeypatch):
    taichi_svo.build(blob(), 12, "s/{z}.png")
    Path("s/notes.png").write_bytes(b"mine")
    before = folder_contents("s")
    with monkeypatch.context() as patch, pytest.raises(taichi_svo.OutputError):
        patch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError("full")))
        taichi_svo.build(blob(), 5, "s/{z}.png")
    assert folder_contents("s") == before
    blob().export("blob.ply")
    assert invoke("build", "blob.ply", "-s", 5, "-o", "s/{z}.png").stderr == ""
    assert sorted(folder_contents("s")) == [*(f"{z:04}.png" for z in range(5)), "notes.png"]
    with pytest.raises(taichi_svo.OptionError, match="render"):
        taichi_svo.build(blob(), 5, "t.png")


@pytest.mark.parametrize("suffix", READ)
def test_a_truncated_image_is_refused(suffix):
    _build(path := Path(f"t{suffix}"), voxel_size=(0.2, 0.2, 0.3))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(taichi_svo.InputError, match="truncated"):
        taichi_svo.load(path)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", READ)
def test_fuzzing(suffix):
    _build(f"t{suffix}", voxel_size=(2, 2, 2))
    fuzz(f"t{suffix}", lambda: taichi_svo.load(f"t{suffix}").voxel_count, trials=60)
