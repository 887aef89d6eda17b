"""3MF, with its extensions for materials and production: https://3mf.io/spec."""
