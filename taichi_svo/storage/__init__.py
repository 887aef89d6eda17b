"""Bounded-memory scratch space and all-or-nothing output files."""
