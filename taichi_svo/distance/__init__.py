"""Distance fields."""
