from gg_mol.studies.error_bars import ErrorEstimate as ErrorEstimate  # FORWARD
