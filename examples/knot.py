"""The example model: a ribbed, rainbow-coloured torus knot. Usage: knot.py OUT.ply"""

import sys

import numpy as np
import trimesh


def knot(rings: int = 1200, sides: int = 96) -> trimesh.Trimesh:
    """A closed tube around a (2, 3) torus knot, with vertex colours."""
    along = np.linspace(0, 2 * np.pi, rings, endpoint=False)[:, None]
    around = np.linspace(0, 2 * np.pi, sides, endpoint=False)
    outward = np.hstack([np.sin(2 * along), np.cos(2 * along), 0 * along])
    # Away from the core of the torus that the knot winds on, and so across the knot itself.
    away = np.cos(3 * along) * outward + np.sin(3 * along) * (0, 0, 1)
    path = 2 * outward + away
    across = np.cross(np.roll(path, -1, axis=0) - np.roll(path, 1, axis=0), away)
    across /= np.linalg.norm(across, axis=1, keepdims=True)

    ribs = np.cos(4 * around + 24 * along)
    offsets = np.cos(around)[:, None] * away[:, None] + np.sin(around)[:, None] * across[:, None]
    vertices = path[:, None] + (0.45 + 0.06 * ribs)[..., None] * offsets
    hues = 0.62 + 0.38 * np.cos(along + np.array([0, 2.1, 4.2]))
    colors = hues[:, None] * (0.88 + 0.12 * ribs)[..., None]

    index = np.arange(rings * sides).reshape(rings, sides)
    corners = [np.roll(index, step, (0, 1)) for step in ((0, 0), (0, -1), (-1, -1), (-1, 0))]
    quads = np.stack(corners, axis=2).reshape(-1, 4)
    faces = quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
    rgb = np.rint(255 * colors.reshape(-1, 3)).astype(np.uint8)
    return trimesh.Trimesh(vertices.reshape(-1, 3), faces, vertex_colors=rgb, process=False)


if __name__ == "__main__":
    knot().export(sys.argv[1] if len(sys.argv) > 1 else "knot.ply")
