"""Invasion fronts: their position, speed and gap, and homogenisation."""
