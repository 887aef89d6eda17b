"""Sparse voxel octrees and DAGs from triangle meshes."""

__version__ = "0.1.0"
