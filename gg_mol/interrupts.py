from gg_mol.errors import deferred_interrupts as deferred_interrupts  # FORWARD
from gg_mol.errors import termination_as_interrupt as termination_as_interrupt  # FORWARD
