"""Our own methods, a family to a module, with their coefficients beside them."""
