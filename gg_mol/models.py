"""Ready-made models, and the units of the Gatenby-Gawlinski model."""

from gg_mol.description.models import brusselator, fisher_kpp, gatenby_gawlinski, porous_medium
from gg_mol.description.units import TissueUnits

__all__ = ["TissueUnits", "brusselator", "fisher_kpp", "gatenby_gawlinski", "porous_medium"]
