"""Tell a cavity from a part that is merely inside out.

Both are closed bodies that face the other way than most. A cavity lies within the others, and so
has them around every one of its *probes*, which are points on its faces.
"""

import numpy as np

from taichi_svo.core.arrays import Array
from taichi_svo.runtime.device import Device
from taichi_svo.runtime.scratch import Scratch
from taichi_svo.voxelize.kernels.bodies import PROBE_ROWS, PROBE_SHIFT, wind_probes
from taichi_svo.voxelize.mending.bodies import Bodies
from taichi_svo.voxelize.mending.shells import Faces

_MOST_PROBES = 1 << 18
_NEAR_A_CORNER = np.array([30, 1, 1])  # A part sticks out with its corners first.


def turn_bodies(device: Device, faces: Faces, bodies: Bodies, with_cavities: bool) -> Array:
    """Turn all closed bodies as the largest is, and cavities the other way. Flag the cavities."""
    signs = np.where(bodies.volumes < 0, -1, 1).astype(np.int32)
    largest = int(np.argmax(np.abs(bodies.volumes)))
    is_closed = bodies.is_closed & (bodies.areas > 0)
    may_be_cavity = is_closed & bodies.is_oriented & with_cavities
    may_be_cavity[largest] = False
    is_cavity: Array = may_be_cavity & (signs != signs[largest])
    if is_cavity.any():
        probes = _probes(faces, bodies, may_be_cavity)
        owners, own_signs = probes[:, 3], signs[probes[:, 3]]
        positive, negative = _windings(device, faces, bodies, signs, probes).T
        is_cavity[owners] = False
        is_cavity[owners[(positive + negative) * own_signs < 0]] = True
        is_cavity[owners[np.where(own_signs < 0, positive, negative) == 0]] = False
    wanted = np.where(is_cavity, -signs[largest], signs[largest])
    bodies.factors[is_closed & (signs != wanted)] *= -1
    return is_cavity


def _probes(faces: Faces, bodies: Bodies, is_wanted: Array) -> Array:
    """Return rows of a point and its body, for an even sample of these bodies' faces."""
    step, found = faces.count // _MOST_PROBES + 1, []
    for weighed in bodies.weighed():
        chosen = np.flatnonzero(is_wanted[weighed.bodies] & (weighed.weights != 0))[::step]
        points = faces.shrunk(weighed.points[chosen]).transpose(0, 2, 1) @ _NEAR_A_CORNER
        found.append(np.column_stack([points // _NEAR_A_CORNER.sum(), weighed.bodies[chosen]]))
    probes = np.concatenate(found).astype(np.int32)
    return probes[np.argsort(_squares(probes))]


def _squares(probes: Array) -> Array:
    squares: Array = (probes[:, :2] >> PROBE_SHIFT) @ [1, PROBE_ROWS]
    return squares


def _windings(device: Device, faces: Faces, bodies: Bodies, signs: Array, probes: Array) -> Array:
    """Return the winding numbers of the positive and of the negative bodies, for each probe."""
    scratch, rules = Scratch(device), bodies.rules()
    starts = np.searchsorted(_squares(probes), np.arange(PROBE_ROWS**2 + 1)).astype(np.int32)
    tables = device.upload(signs), device.upload(probes), device.upload(starts)
    windings = scratch.filled("windings", 4 * len(probes), 0)
    for batch, _ in faces.batches(scratch):
        device.launch(wind_probes, batch, rules, *tables, windings)
    below, above = device.download(windings, 4 * len(probes), np.int32).reshape(-1, 2).T
    return np.where(below, below, above).reshape(-1, 2)  # One of the two may pass through a hole.
