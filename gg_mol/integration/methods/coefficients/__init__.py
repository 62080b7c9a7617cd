"""The numbers of the built-in tableaux, with their sources."""
