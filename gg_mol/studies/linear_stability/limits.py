from gg_mol.studies.stable_steps import Stability as Stability  # FORWARD
