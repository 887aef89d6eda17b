"""An integer channel, declared from outside the package, and a model that has it."""

import numpy as np

import taichi_svo
from support.models import box

LABEL = taichi_svo.Channel("label", np.uint16, fill=7, coarsening="greatest")


def labelled_cube(size, output=None, **options):
    """Build a solid cube whose side at x = 0 has the label 300, and whose others have 2."""
    cube = box((0, 0, 0), (1, 1, 1))
    labels = np.where(cube.face_normals[:, 0] < -0.5, 300, 2)
    order = np.argsort(-labels)  # The first triangle in a voxel gives it its value.
    mesh = cube.vertices, cube.faces[order]
    return taichi_svo.build(
        mesh, size, output, solid=True, channels={LABEL: labels[order]}, **options
    )


def labels_of_cube(coords, size):
    is_inner = ((coords > 0) & (coords < size - 1)).all(axis=1)
    return np.where(coords[:, 0] == 0, 300, np.where(is_inner, 7, 2))
