"""From chunks to a minimal DAG."""
