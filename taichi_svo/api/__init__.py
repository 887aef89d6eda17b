"""The public functions and classes, re-exported by the top-level package."""
