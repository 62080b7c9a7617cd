"""What a run returns, and what can be read from it between the cells."""
