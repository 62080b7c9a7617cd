"""The order of the cells in memory, which is the order in which kernels visit them."""
