from gg_mol.linear.block_algebra import CompressedColumns as CompressedColumns  # FORWARD
from gg_mol.linear.line.matrices import compressed_columns as compressed_columns  # FORWARD
