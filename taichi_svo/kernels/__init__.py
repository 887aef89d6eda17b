"""Taichi code."""
