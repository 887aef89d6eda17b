"""From triangles to chunks: place, partition, rasterize, fill, shade."""
