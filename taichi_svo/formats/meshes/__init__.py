"""Triangle mesh formats. Each module has ``read(path, budget)``."""
