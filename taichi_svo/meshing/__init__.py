"""The smooth surface at one distance of a field, by dual contouring, a branch at a time.

A *cube* lies between eight neighbouring centres. Each sheet of the surface that passes through one
gets a vertex, and each edge between an inside and an outside centre gets a quad, from the vertices
of the four cubes around it. `cube_cases` keeps that manifold. Where the field is not flat and the
triangles are at hand, a vertex is moved to where their planes meet, so edges stay sharp.
"""
