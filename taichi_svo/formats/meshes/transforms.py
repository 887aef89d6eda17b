"""4 x 4 matrices that act on column vectors, and skinning with them."""

import numpy as np

from taichi_svo.core.arrays import Array


def composed(translations: Array, quaternions: Array, scales: Array) -> Array:
    """Return (..., 4, 4) matrices that scale, then rotate by (x, y, z, w), then translate."""
    with np.errstate(all="ignore"):
        length = np.linalg.norm(quaternions, axis=-1, keepdims=True)
        x, y, z, w = np.moveaxis(quaternions / np.where(length > 0, length, 1), -1, 0)
        rows = [
            [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)],
            [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)],
            [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)],
        ]
        linear = np.moveaxis(np.array(rows), (0, 1), (-2, -1)) * scales[..., None, :]
    matrices = np.zeros((*np.broadcast_shapes(linear.shape[:-2], translations.shape[:-1]), 4, 4))
    matrices[..., :3, :3], matrices[..., :3, 3], matrices[..., 3, 3] = linear, translations, 1
    return matrices


def from_columns(values: Array) -> Array:
    """Return the 4 x 4 matrix of twelve numbers: the three axes, and then the origin."""
    return np.vstack([np.reshape(values, (4, 3)).T, [0, 0, 0, 1]])


def normal_matrices(matrices: Array) -> Array:
    """Return (..., 3, 3) matrices for normals as row vectors: inverses times a positive factor."""
    x, y, z = np.moveaxis(matrices[..., :3, :3], -1, 0)
    adjugate = np.stack([np.cross(y, z), np.cross(z, x), np.cross(x, y)], axis=-2)
    largest = np.abs(adjugate).max(axis=(-2, -1), keepdims=True)
    signs = np.where(is_mirror(matrices), -1, 1)[..., None, None]
    scaled: Array = adjugate * signs / np.where(largest > 0, largest, 1)
    return scaled


def is_mirror(matrices: Array) -> Array:
    x, y, z = np.moveaxis(matrices[..., :3, :3], -1, 0)
    mirrors: Array = (x * np.cross(y, z)).sum(axis=-1) < 0
    return mirrors


def blended(count: int, vertices: Array, joints: Array, weights: Array, poses: Array) -> Array:
    """Return (count, 4, 4) matrices: for each vertex, the weighted mean of its joints' poses.

    The first three arrays list the influences. A vertex without any stays where it is.
    """
    totals = np.bincount(vertices, weights, count)
    matrices = np.tile(np.eye(4), (count, 1, 1))
    for row, column in np.ndindex(3, 4):
        sums = np.bincount(vertices, weights * poses[joints, row, column], count)
        np.divide(sums, totals, out=matrices[:, row, column], where=totals > 0)
    return matrices


def moved_each(points: Array, matrices: Array) -> Array:
    """Return (n, 3) points, each moved by its own matrix."""
    moved: Array = np.einsum("nij,nj->ni", matrices[:, :3, :3], points) + matrices[:, :3, 3]
    return moved
