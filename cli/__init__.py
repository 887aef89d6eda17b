"""The commands. They use the public API of taichi_svo and nothing else of it."""
