"""Collada 1.4 and 1.5: https://www.khronos.org/collada. Axes and units stay as they are stored."""
