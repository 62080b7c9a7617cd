"""Longer runs: the paper, the figures of the docs, and benchmarks."""
