"""Moved."""

from gg_mol.results.solution import to_dataframe as to_dataframe  # FORWARD
from gg_mol.storage.files import as_csv as as_csv  # FORWARD
