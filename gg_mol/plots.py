"""Pictures of a solution or a sweep. Each takes ``ax=`` and ``style=``.

`PRINT` holds the Matplotlib settings of the style for print, for figures of your own.
"""

from gg_mol.presentation.figures import PRINT
from gg_mol.presentation.solution_plots import animation, history, profiles, space_time, speed
from gg_mol.presentation.sweep_plots import sweep

__all__ = ["PRINT", "animation", "history", "profiles", "space_time", "speed", "sweep"]
