"""Pictures of a solution. Each returns a Matplotlib figure, or an animation."""

from gg_mol.presentation.solution_plots import animation, profiles, space_time, speed

__all__ = ["animation", "profiles", "space_time", "speed"]
