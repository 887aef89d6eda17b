"""The kernels that shift, sweep, flood and combine bricks."""
