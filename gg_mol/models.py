"""Ready-made models, and the units of the Gatenby-Gawlinski model."""

from gg_mol.description.models import (
    TissueUnits,
    brusselator,
    fisher_kpp,
    gatenby_gawlinski,
    porous_medium,
)

__all__ = ["TissueUnits", "brusselator", "fisher_kpp", "gatenby_gawlinski", "porous_medium"]
