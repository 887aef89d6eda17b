"""Keep points within a convex hull. It is computed here, since SciPy is too heavy an import."""

from itertools import pairwise

import numpy as np

from taichi_svo.core.arrays import Array, spans

_HULL_STEPS = 1 << 19  # With this many steps across the hull, its planes are exact in int64.
_FLAT = 4  # steps
_CLOSE_ENOUGH = 16  # steps; a corner that sticks out by less is left out
_MOST_HULL_CORNERS = 400
_PROJECTIONS = 4
_POINTS_AT_ONCE = 1 << 12


def within_hull(points: Array, corners: Array) -> Array:
    """Move points into the hull of (n, 3) corners, or into their plane if they lie in one."""
    low, scale = corners.min(axis=0), _HULL_STEPS / max(np.ptp(corners, axis=0).max(), 1e-9)
    whole = np.rint((corners - low) * scale).astype(np.int64)
    centre = corners.mean(axis=0)
    thinnest = np.linalg.eigh((corners - centre).T @ (corners - centre))[1][:, 0]
    if np.ptp(corners @ thinnest) * scale <= _FLAT:
        flattened: Array = points - np.outer((points - centre) @ thinnest, thinnest)
        return flattened
    faces = _hull_faces(whole)
    normals, heights = _planes(whole, faces)
    lengths = np.linalg.norm(normals, axis=1)
    middle = whole[np.unique(faces)].mean(axis=0)
    normals, heights = normals / lengths[:, None], (heights - normals @ middle) / lengths
    moved = (points - low) * scale - middle
    for span in spans(len(points), _POINTS_AT_ONCE):
        moved[span] = _pulled_in(moved[span], normals, heights)
    result: Array = (moved + middle) / scale + low
    return result


def _pulled_in(points: Array, normals: Array, heights: Array) -> Array:
    """Move outliers onto the plane they are farthest beyond a few times, then toward the origin."""
    outside = np.flatnonzero((points @ normals.T > heights).any(axis=1))
    strays = points[outside]
    for _ in range(_PROJECTIONS):
        beyond = strays @ normals.T - heights
        strays -= np.maximum(beyond.max(axis=1), 0)[:, None] * normals[beyond.argmax(axis=1)]
    points[outside] = strays / np.maximum((strays @ normals.T / heights).max(axis=1), 1)[:, None]
    return points


def _planes(points: Array, faces: Array) -> tuple[Array, Array]:
    a, b, c = points[faces.T]
    normals = np.cross(b - a, c - a)
    return normals, (normals * a).sum(axis=1)


def _hull_faces(points: Array) -> Array:
    """Run Quickhull (Barber, Dobkin and Huhdanpaa, 1996), always adding the farthest point out."""
    faces = _first_tetrahedron(points)
    candidates = np.arange(len(points))
    gaps, owners = _farthest_beyond(points, faces, candidates)
    for _ in range(_MOST_HULL_CORNERS):
        candidates, owners, gaps = (values[gaps > 0] for values in (candidates, owners, gaps))
        if gaps.max(initial=0) < _CLOSE_ENOUGH:
            break
        corner = candidates[gaps.argmax()]
        normals, heights = _planes(points, faces)
        is_seen = normals @ points[corner] > heights
        edges = {(a, b) for face in faces[is_seen].tolist() for a, b in pairwise([*face, face[0]])}
        cone = np.array([(a, b, corner) for a, b in sorted(edges) if (b, a) not in edges])
        orphans = is_seen[owners]
        faces, owners = np.vstack([faces[~is_seen], cone]), (np.cumsum(~is_seen) - 1)[owners]
        gaps[orphans], owners[orphans] = _farthest_beyond(points, cone, candidates[orphans])
        owners[orphans] += len(faces) - len(cone)
    return faces


def _farthest_beyond(points: Array, faces: Array, chosen: Array) -> tuple[Array, Array]:
    """Return the farthest that each chosen point lies beyond a face, and which face that is."""
    normals, heights = _planes(points, faces)
    gaps = (points[chosen] @ normals.T - heights) / np.linalg.norm(normals, axis=1)
    return gaps.max(axis=1), gaps.argmax(axis=1)


def _first_tetrahedron(points: Array) -> Array:
    a = int(points[:, np.ptp(points, axis=0).argmax()].argmin())
    offsets = points - points[a]
    b = int(np.linalg.norm(offsets, axis=1).argmax())
    c = int(np.linalg.norm(np.cross(offsets, offsets[b]), axis=1).argmax())
    sides = offsets @ np.cross(offsets[b], offsets[c])
    d = int(np.abs(sides).argmax())
    b, c = (c, b) if sides[d] > 0 else (b, c)
    return np.array([(a, b, c), (b, a, d), (c, b, d), (a, c, d)])
