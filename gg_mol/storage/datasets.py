from gg_mol.storage.netcdf import write_dataset as write_dataset  # FORWARD
