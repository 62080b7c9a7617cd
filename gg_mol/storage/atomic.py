from gg_mol.storage.files import check_writable as check_writable  # FORWARD
from gg_mol.storage.files import write_atomically as write_atomically  # FORWARD
