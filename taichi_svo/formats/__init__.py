"""One module a file format, and the `table` of them. The two tree formats are stages."""
