from gg_mol.compiler.kernels import Registers as Registers  # FORWARD
from gg_mol.compiler.kernels import Unrolled as Unrolled  # FORWARD
from gg_mol.compiler.kernels import flattened_once as lasting  # FORWARD
