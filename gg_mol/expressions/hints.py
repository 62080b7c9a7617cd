from gg_mol.expressions.messages import refuse_name as refuse_name  # FORWARD
from gg_mol.expressions.messages import varies_in_space as varies_in_space  # FORWARD
