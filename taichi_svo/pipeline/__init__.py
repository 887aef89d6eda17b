"""Connect a source of chunks to the outputs."""
