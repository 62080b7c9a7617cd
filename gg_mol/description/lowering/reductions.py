from gg_mol.expressions.parser import REDUCTIONS as PLACES  # FORWARD
from gg_mol.description.lowering.equations import coupling_scalars as coupling_scalars  # FORWARD
from gg_mol.description.lowering.equations import dependencies as dependencies  # FORWARD
from gg_mol.description.lowering.equations import reduction_order as in_order  # FORWARD
