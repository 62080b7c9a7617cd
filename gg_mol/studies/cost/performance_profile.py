from gg_mol.studies.costs import PerformanceProfile as PerformanceProfile  # FORWARD
