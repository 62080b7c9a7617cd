"""Our own methods, a family to a module."""
