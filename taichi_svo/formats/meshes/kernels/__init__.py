"""Kernels for reading meshes. They use bytes and float64, and run on `runtime.host` alone."""
