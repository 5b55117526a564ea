"""Savings on start-up that only a process of our own may make."""

import gc
import sys
from importlib import import_module
from types import ModuleType
from typing import Any


class _Deferred(ModuleType):
    """Stands in for a module until one of its names is used."""

    def __getattr__(self, name: str) -> Any:
        if name == "__file__":  # `inspect` and `warnings` ask every module for it
            raise AttributeError(name)
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(import_module(self.__name__), name)


def speed_up_imports() -> None:
    # SigPy imports scipy.signal, and so scipy.stats, for convolutions that we never run. That is half its import time.
    sys.modules.setdefault("scipy.signal", _Deferred("scipy.signal"))
    # Imports make many objects and no garbage.
    gc.set_threshold(100_000)
