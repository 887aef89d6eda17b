"""trimesh in, NumPy out: a solid's volume, its colours, and a depth map."""

import numpy as np
from knot import knot

import taichi_svo

mesh = knot()
solid = taichi_svo.build(mesh, grid_size=128, solid=True, geometry_only=True)
dense = solid.to_dense()
print(f"dense grid {dense.shape}")
print(f"volume {dense.sum() * solid.voxel_size**3:.2f} around a mesh of {mesh.volume:.2f}")

surface = taichi_svo.build(mesh, grid_size=128)
centres = surface.to_world(surface.coords() + 0.5)
print(f"{len(centres)} surface voxels, with the mean colour {surface.colors().mean(axis=0)}")

x, y = np.meshgrid(np.linspace(-3.5, 3.5, 64), np.linspace(3.5, -3.5, 28))
hits = surface.raycast(np.stack([x, y, np.full_like(x, 2)], axis=2).reshape(-1, 3), (0, 0, -1))
shades = np.array(list("@#*+-. "))[np.minimum(hits.distance * 2, 6).astype(int)]
print("\n".join(map("".join, shades.reshape(x.shape))))
