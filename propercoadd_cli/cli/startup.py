"""Import the libraries in the way that takes least time. This holds for the whole process, so only commands do it."""

import gc
import sys
from importlib import import_module
from types import ModuleType

# These search all loaded modules as they start, which is quick while there are few.
_FIRST = ("astropy.io.fits", "astropy.wcs")
# scipy takes every name in numpy, and so would load these: 0.1 s for what no command uses.
_UNUSED_IN_NUMPY = ("f2py", "testing")


def preload(module: str) -> None:
    """Import a heavy module with the garbage collector off, and keep it away from all that for good: 0.2 s saved."""
    if module in sys.modules:
        return
    gc.disable()
    try:
        for name in _UNUSED_IN_NUMPY:
            _put_off(import_module("numpy"), name)
        for name in (*_FIRST, module):
            import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _put_off(package: ModuleType, name: str) -> None:
    """Give the package a stand-in that imports its module `name` once something in that is asked for."""
    stand_in = ModuleType(f"{package.__name__}.{name}")
    vars(stand_in)["__getattr__"] = lambda attribute: getattr(import_module(stand_in.__name__), attribute)
    vars(package).setdefault(name, stand_in)
