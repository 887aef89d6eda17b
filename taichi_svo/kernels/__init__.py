"""Helpers that the kernels of all stages share. The Taichi functions listed here are public."""

from taichi_svo.kernels.morton import morton_decode, morton_encode
from taichi_svo.kernels.overlap import triangle_overlaps_voxel

__all__ = ["morton_decode", "morton_encode", "triangle_overlaps_voxel"]
