"""Fitting parameters to measurements, and the derivatives of results by parameters."""
