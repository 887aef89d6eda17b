"""Turn chunks into a minimal DAG and back. Read `generations` for the terms, then `builder`."""
