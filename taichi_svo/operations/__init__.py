"""Voxels made from other voxels, at a cost that follows their surface."""
