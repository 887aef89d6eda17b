"""The kernels that build and walk a tree of triangles."""
