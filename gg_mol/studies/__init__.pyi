from .cost import work_precision as work_precision
from .error_bars import error_estimate as error_estimate
from .homogenised import homogenisation as homogenisation
from .linear_stability import largest_stable_step as largest_stable_step
from .linear_stability import stability as stability
from .orders import space_order as space_order
from .orders import time_order as time_order
from .study import Study as Study
