"""Functions of x to use as parameters and initial values. Each enters as its cell averages."""

from gg_mol.description.profiles import Point
from gg_mol.description.reading.tables import from_table
from gg_mol.description.shapes import (
    Ramp,
    RandomLayers,
    Sinusoid,
    SquareWave,
    Step,
    Table,
    effective_diffusivity,
)

__all__ = [
    "Point",
    "Ramp",
    "RandomLayers",
    "Sinusoid",
    "SquareWave",
    "Step",
    "Table",
    "effective_diffusivity",
    "from_table",
]
