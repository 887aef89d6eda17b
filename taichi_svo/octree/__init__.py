"""From chunks to .octree records."""
