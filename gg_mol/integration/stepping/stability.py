from gg_mol.integration.methods.stability import Rate as Rate  # FORWARD
from gg_mol.integration.methods.stability import amplification_of as amplification_of  # FORWARD
from gg_mol.integration.methods.stability import stability_limit as first_loss  # FORWARD
