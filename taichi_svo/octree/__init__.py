"""Turn chunks into .octree records, and back."""
