"""Point and ray queries, from the host and from users' kernels."""
