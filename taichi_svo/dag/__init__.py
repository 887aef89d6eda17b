"""From chunks to a minimal DAG, and back. `generations` defines the terms, and `builder` starts."""
