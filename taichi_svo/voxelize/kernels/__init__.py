"""The kernels that bin, rasterize, fill and shade triangles."""
