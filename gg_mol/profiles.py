"""Functions of position, for parameters and initial conditions. Each is averaged over cells."""

from gg_mol.description.functions.profiles import Point
from gg_mol.description.functions.shapes import (
    Ramp,
    RandomField,
    RandomLayers,
    Raster,
    Sinusoid,
    SquareWave,
    Step,
    Table,
    effective_diffusivity,
)
from gg_mol.storage.measured_tables import from_table

__all__ = [
    "Point",
    "Ramp",
    "RandomField",
    "RandomLayers",
    "Raster",
    "Sinusoid",
    "SquareWave",
    "Step",
    "Table",
    "effective_diffusivity",
    "from_table",
]
