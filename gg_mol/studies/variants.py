from gg_mol.studies.comparisons import settings_label as settings_label  # FORWARD
from gg_mol.studies.comparisons import unique as unique  # FORWARD
from gg_mol.studies.comparisons import value_label as value_label  # FORWARD
