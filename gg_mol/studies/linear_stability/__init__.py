"""The largest stable step of a method."""
