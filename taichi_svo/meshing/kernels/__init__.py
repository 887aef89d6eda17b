"""The kernels that find the vertices and faces of a smooth mesh."""
