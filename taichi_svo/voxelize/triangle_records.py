"""The columns of the int32 records in which triangles are binned and reach the kernels.

A record is only as wide as the build needs. Floats are stored by their bits. With
``--paint outside``, one more column at the end has the triangle's material.

    0        9        11       14       23    29        30
    | points | number | normal | colors | uvs | texture |
    '- geometry -'
    '------------ payload ---------------'
    '------------------- textured ----------------------'
"""

GEOMETRY_WIDTH = 9  # three lattice points
NUMBER = 9  # the triangle's index in the mesh: low word, high word
NORMAL = 11
COLORS = 14  # RGB for each corner
PAYLOAD_WIDTH = 23
UVS = 23  # two for each corner
TEXTURE = 29
TEXTURED_WIDTH = 30
ALPHAS, ALPHA_WIDTH = 30, 33  # Cutouts by the corners' alphas take three more columns.
MATERIAL_BITS = 14  # Above them is 1 or -1 for a copy that was moved half a voxel up or down.
