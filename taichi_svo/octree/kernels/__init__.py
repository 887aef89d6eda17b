"""The kernels that lay out .octree records."""
