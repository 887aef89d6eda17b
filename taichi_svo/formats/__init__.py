"""A module for each file format, and their `table`. Trees have `octree` and `dag` instead."""
