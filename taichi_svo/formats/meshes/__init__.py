"""Triangle mesh formats."""
