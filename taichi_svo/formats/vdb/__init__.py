"""OpenVDB's .vdb, version 224, as OpenVDB 10 reads it. Its source is the only specification."""
