"""Rays through a dense grid, by testing every voxel."""

import numpy as np


def probing_rays(grid, count):
    """From anywhere, a third of them along an axis and a tenth from inside a voxel."""
    rng, size, voxels = np.random.default_rng(count), len(grid), np.argwhere(grid)
    starts = rng.uniform(-size, 2 * size, (count, 3))
    targets = voxels[rng.integers(len(voxels), size=count)] + rng.uniform(-1, 2, (count, 3))
    directions = targets - starts
    directions[1::5, 0] = 0
    axial = np.arange(0, count, 3)
    directions[axial] = np.eye(3)[rng.integers(3, size=len(axial))] * rng.choice(
        [-1, 1], (len(axial), 1)
    )
    starts[axial] = targets[axial] - directions[axial] * rng.uniform(0, 2 * size, (len(axial), 1))
    starts[::10] = voxels[rng.integers(len(voxels), size=len(starts[::10]))] + 0.3
    return starts, directions / np.linalg.norm(directions, axis=1, keepdims=True)


def brute_force_hits(grid, starts, directions):
    """(distances, voxels, normals), with inf, -1 and 0 for a miss."""
    voxels, rays = np.argwhere(grid), np.arange(len(starts))
    with np.errstate(divide="ignore"):
        walls = [(voxels + side - starts[:, None]) / directions[:, None] for side in (0, 1)]
    near, far = np.minimum(*walls), np.maximum(*walls)
    entries = np.maximum(near.max(axis=2), 0)
    entries[entries >= far.min(axis=2)] = np.inf
    first = entries.argmin(axis=1)
    distances = entries[rays, first]
    normals = -np.sign(directions) * np.eye(3)[near[rays, first].argmax(axis=1)]
    met = np.isfinite(distances)
    return (
        distances,
        np.where(met[:, None], voxels[first], -1),
        normals * (met & (distances > 0))[:, None],
    )
