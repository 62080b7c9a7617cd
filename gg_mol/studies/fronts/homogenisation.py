from gg_mol.studies.periodic_media import Homogenisation as Homogenisation  # FORWARD
