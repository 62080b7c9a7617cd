"""The kernels of two dimensions, on `linear.strips`."""
