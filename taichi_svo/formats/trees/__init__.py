"""The .octree and .svdag formats."""

OCTREE, SVDAG = ".octree", ".svdag"
SUFFIXES = (OCTREE, SVDAG)
