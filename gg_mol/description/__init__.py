"""Describe: what is to be solved, before any method is chosen."""
