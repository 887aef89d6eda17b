"""Run the real kernels on small inputs, because some drivers compute wrongly without an error.

Each check compares with a result from NumPy, and returns what differs, or None. Many threads meet
at the same words in them, so that a driver which loses atomic updates fails.
"""
