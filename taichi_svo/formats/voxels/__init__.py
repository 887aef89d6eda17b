"""Voxel interchange formats."""
