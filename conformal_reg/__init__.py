"""Geodesics of conformal maps, and registration of biological images with them.

Names are imported on first use, so that importing the package does not import torch.
"""

import lazy_loader

from .aliases import add_old_modules as _add_old_modules

__version__ = "0.1.0"

# The public names are listed once, in __init__.pyi, where type checkers and editors read them too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_add_old_modules()
