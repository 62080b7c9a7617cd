from gg_mol.linear.grid.stencils import OWN as OWN  # FORWARD
from gg_mol.linear.grid.stencils import Offset as Offset  # FORWARD
from gg_mol.linear.grid.stencils import SIDES as SIDES  # FORWARD
from gg_mol.linear.grid.stencils import Stencil as Stencil  # FORWARD
from gg_mol.linear.block_algebra import CompressedColumns as StencilColumns  # FORWARD
from gg_mol.linear.grid.stencils import StencilPattern as StencilPattern  # FORWARD
from gg_mol.linear.grid.stencils import multiply as multiply  # FORWARD
from gg_mol.linear.grid.stencils import stencil_columns as stencil_columns  # FORWARD
