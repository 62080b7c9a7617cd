"""The tumour model on a grid, against peers."""
