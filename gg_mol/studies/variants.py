from gg_mol.studies.comparisons import MethodVariant as Entrant  # FORWARD
from gg_mol.studies.comparisons import method_variants as entrants  # FORWARD
from gg_mol.studies.comparisons import settings_label as settings_label  # FORWARD
from gg_mol.studies.comparisons import unique as unique  # FORWARD
from gg_mol.studies.comparisons import value_label as value_label  # FORWARD
