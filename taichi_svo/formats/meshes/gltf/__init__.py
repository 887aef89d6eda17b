"""glTF 2.0 and GLB, after https://registry.khronos.org/glTF/specs/2.0/glTF-2.0.html."""
