"""The state on which a run would settle."""
