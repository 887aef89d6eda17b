"""What is near a point: triangles in a tree, and the parts of them that bound a solid."""
