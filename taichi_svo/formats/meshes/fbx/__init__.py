"""Autodesk's FBX, binary or text, by the ufbx library. Axes and units stay as they are stored."""
