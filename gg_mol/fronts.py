"""Measures of an invasion front: its position and speed, the interstitial gap, and the regime."""

from gg_mol.studies.fronts.measures import gap, gap_interval, position, regime, speed

__all__ = ["gap", "gap_interval", "position", "regime", "speed"]
