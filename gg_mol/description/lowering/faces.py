from gg_mol.description.lowering.averaging import on_faces as on_faces  # FORWARD
from gg_mol.description.lowering.averaging import on_side as on_side  # FORWARD
