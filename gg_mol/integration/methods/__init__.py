"""Our own methods, a family to a module. The built-in coefficients are in `published`."""
