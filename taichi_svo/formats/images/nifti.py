"""NIfTI, with nibabel for its header. Its world is RAS."""

import gzip
from collections.abc import Iterator
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import LABEL
from taichi_svo.core.errors import OutputError
from taichi_svo.core.grid import OTHER_SPACE, Grid
from taichi_svo.formats.images.image import NAMES_KEY, Image, ImageWriter, library, quoted, unquoted
from taichi_svo.formats.images.reading import ImageVoxels, decoding, grid_of_image, raw_layers
from taichi_svo.storage.publish import Output

_WIDEST = 32767
_NAMES = f"{NAMES_KEY}=".encode()
# These fields of a reference hold its qform and its sform.
_PLACING = "pixdim xyzt_units qform_code sform_code quatern_b quatern_c quatern_d qoffset_x "
_PLACING += "qoffset_y qoffset_z srow_x srow_y srow_z"


def read(path: Path, budget: Budget) -> ImageVoxels:
    nibabel = library("nibabel", path)
    with decoding(path):
        image = nibabel.load(path)
        header, stored = image.header, image.dataobj
        grid = grid_of_image(path, image.shape, stored.dtype, image.affine, "ras")
        comments = (
            extension.get_content() for extension in header.extensions if extension.get_code() == 6
        )
        names = next(
            (text[len(_NAMES) :].rstrip(b"\0") for text in comments if text.startswith(_NAMES)), b""
        )
        grid, labels = replace(grid, nifti_header=header.binaryblock), unquoted(names.decode())

    def layers() -> Iterator[Array]:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            file.seek(stored.offset)
            for layer in raw_layers(file, stored.dtype, grid.shape):
                yield (
                    layer
                    if (stored.slope, stored.inter) == (1, 0)
                    else layer * stored.slope + stored.inter
                )

    return ImageVoxels(path, layers, grid, budget, labels)


class NiftiWriter(ImageWriter):
    module = "nibabel"

    @classmethod
    def check(cls, path: Path, grid: Grid) -> None:
        super().check(path, grid)
        if max(grid.output_shape) > _WIDEST:
            raise OutputError(f"{path}: NIfTI holds {_WIDEST:,} voxels a side at most. Use .nrrd.")

    @staticmethod
    def write(output: Output, image: Image) -> None:
        nibabel, first = library("nibabel", output.path), BytesIO()
        header = nibabel.Nifti1Header()
        header.set_data_shape(image.shape)
        header.set_data_dtype(image.dtype)
        _place(nibabel, header, image.grid)
        header.set_intent("label" if image.channel == LABEL else "none")
        if image.names:
            header.extensions.append(
                nibabel.nifti1.Nifti1Extension("comment", _NAMES + quoted(image.names).encode())
            )
        header.write_to(first)
        image.write_cells(output.create(), first.getvalue(), output.path.suffix.lower() == ".gz")


class PackedNiftiWriter(NiftiWriter):
    least_share = 0.004


def _place(nibabel: Any, header: Any, grid: Grid) -> None:
    if grid.nifti_header:
        kind = (
            nibabel.Nifti1Header
            if len(grid.nifti_header) == header.sizeof_hdr
            else nibabel.Nifti2Header
        )
        reference = kind(grid.nifti_header)
        for name in _PLACING.split():
            header[name] = reference[name]
        return
    affine = OTHER_SPACE @ grid.affine() if grid.space == "lps" else grid.affine()
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    if not np.allclose(header.get_qform(), affine, atol=1e-4 * max(grid.spacing)):
        header["qform_code"] = 0  # A qform cannot shear.
