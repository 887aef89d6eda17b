"""The pictures of the README. Usage: gallery.py FOLDER [N], where N makes all N times coarser."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from knot import knot

import taichi_svo

folder, coarser = Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 1
model, size = knot(), (400, 300)
(low, high), camera = model.bounds, taichi_svo.Camera(zoom=1.15)

coloured = taichi_svo.build(model, 256 // coarser)
taichi_svo.render(coloured, folder / "colours.png", size=size, camera=camera)

back_half = (*low, high[0], high[1], 0)
cut = taichi_svo.build(model, 256 // coarser, solid=True, bounds=back_half, crop=True)
taichi_svo.render(cut, folder / "solid.png", size=size, camera=camera)

with tempfile.TemporaryDirectory() as scratch:
    dag = taichi_svo.build(model, 16384 // coarser**2, f"{scratch}/knot.ssvdag", geometry_only=True)
    spot = model.vertices[
        (model.vertex_normals @ (0.45, 0.75, 0.5) + 0.02 * model.vertices[:, 2]).argmax()
    ]
    eye = spot + np.array([-14, 15, 20]) * dag.voxel_size
    close = taichi_svo.Camera(eye=tuple(eye), target=tuple(spot), fov=70)
    taichi_svo.render(dag, folder / "close-up.png", size=size, camera=close)
    print(dag)

field = taichi_svo.distance_field(model, 192 // coarser, band=8, solid=True)
taichi_svo.render(field, folder / "offset.png", size=size, camera=camera, offset=0.2)
