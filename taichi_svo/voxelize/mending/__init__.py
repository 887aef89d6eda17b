"""Find the *patches* that make an imperfect mesh a closed one, for filling it.

Patches are triangles whose crossings count, but which set no voxels themselves. So a flipped face
is mended by two reversed copies, a repeated one by one, and a hole by a membrane. Mesh and patches
together have no open edge, exactly; a poor guess can misplace a membrane, but never cause a streak.

`patches` runs the steps: `shells` finds what the faces enclose, `bodies` and `nesting` choose how
often each face counts, `open_edges` finds what stays open, and `membrane` spans that. Their kernels
run on the CPU where they can, so every back end gets the same patches. Points are lattice points,
in float64 since they may lie far outside the grid.
"""
