"""Lets pickles from earlier releases find the classes that have since moved to other modules."""

import importlib
import sys
from types import ModuleType

_MOVED = {
    "encoder": "lattice.encoder",
    "decoders.bp": "decoders.binary.bp",
    "decoders.sc": "decoders.binary.sc",
    "decoders.scl": "decoders.binary.scl",
    "decoders.exact": "decoders.lattice.exact",
    "decoders.multistage": "decoders.lattice.multistage",
    "decoders.soft": "decoders.lattice.soft",
}


def retired_hook(*_: object) -> None:
    """Stands for the load hooks that the codes of version 0.1 carried."""


def register() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"torchpolar.{old}"] = importlib.import_module(f"torchpolar.{new}")
    hooks = ModuleType("torchpolar.codes.derived")
    vars(hooks).update(_before_load=retired_hook, _after_load=retired_hook)
    sys.modules[hooks.__name__] = hooks
