"""Checks around a run. None imports another; `integration.run` calls them in turn."""
