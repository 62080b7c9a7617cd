"""Checks around a run. They share only `record`, and `integration.monitor` applies them."""
