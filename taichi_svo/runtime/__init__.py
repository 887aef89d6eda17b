"""Starting Taichi, devices and saved kernels. No other folder touches Taichi's internals."""
