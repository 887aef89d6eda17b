"""Volume images: dense arrays of masks, labels or floats, with what a format keeps of the grid."""
