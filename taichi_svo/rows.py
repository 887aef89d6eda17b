"""Columns of the int32 rows in which triangles are binned and reach the kernels.

A row is as wide as the build needs. Floats are stored by their bits.
"""

GEOMETRY_WIDTH = 9  # three lattice points come first
NUMBER = 9  # the triangle's index in the mesh: low word, high word
NORMAL = 11
COLORS = 14  # RGB for each corner
PAYLOAD_WIDTH = 23
UVS = 23  # two for each corner
TEXTURE = 29
TEXTURED_WIDTH = 30
