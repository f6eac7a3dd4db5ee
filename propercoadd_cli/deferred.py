"""Parts of scipy, imported when first used. They take 0.2 s, and registered frames with PSFs seldom need them."""

import threading
from importlib import import_module
from typing import Any

_ONE_AT_A_TIME = threading.RLock()  # they import each other, so two threads could each see the other's half-made one


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # whoever inspects the stand-in is no reason to import
            raise AttributeError(name)
        with _ONE_AT_A_TIME:
            vars(self)[name] = getattr(import_module(self._module), name)
        return vars(self)[name]


fft, ndimage, spatial = _Deferred("scipy.fft"), _Deferred("scipy.ndimage"), _Deferred("scipy.spatial")
