"""Method of lines for reaction-diffusion systems in one or two dimensions.

The packages follow the road that a problem travels: `description`, `discretization`,
`integration`, `studies`, `presentation`. The public names are listed in ``__init__.pyi`` and load
on first use, which keeps the import quick.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
