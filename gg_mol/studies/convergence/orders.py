from gg_mol.studies.orders import OrderStudy as OrderStudy  # FORWARD
from gg_mol.studies.orders import fits_in_words as fits_in_words  # FORWARD
