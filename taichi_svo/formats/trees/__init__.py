"""The .octree and .svdag formats."""
