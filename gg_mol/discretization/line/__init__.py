"""The kernels of one dimension, on `linear.segments`."""
