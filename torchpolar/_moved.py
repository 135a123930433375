"""Lets pickles from earlier releases find the classes and functions that have moved to other modules."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "encoder": "lattice.encoder",
    "codes.derived": "_moved",
    "codes.nested": "codes.binary_chain",
    "decoders.bp": "decoders.binary.bp",
    "decoders.sc": "decoders.binary.sc",
    "decoders.scl": "decoders.binary.scl",
    "decoders.exact": "decoders.lattice.exact",
    "decoders.multistage": "decoders.lattice.multistage",
    "decoders.soft": "decoders.lattice.soft",
    "design.evolution": "design.reliability.evolution",
    "design.nested": "design.shaping.lattice_codes",
    "design.nr": "design.standards.nr",
    "design.orders": "design.reliability.orders",
    "design.quantised": "design.reliability.quantised",
    "design.quantizers": "design.shaping.quantizers",
    "design.reliability_files": "design.reliability.files",
    "learning.demapper": "learning.networks.demapper",
    "learning.direct": "learning.networks.direct",
    "learning.network": "learning.networks.perceptron",
    "learning.neural_sc": "learning.networks.neural_sc",
    "learning.transformer": "learning.networks.transformer",
    "learning.weighted_bp": "learning.networks.weighted_bp",
    "learning.weighted_tanner": "learning.networks.weighted_tanner",
    "shaping.nested": "shaping.lattice_code",
    "simulation.merging": "simulation.storage.merging",
}


def _before_load(*_: object) -> None:
    """Stands for the load hooks that the codes of version 0.1 carried."""


_after_load = _before_load


class _OldNames(MetaPathFinder, Loader):
    """Imports a module by its old name only when asked, since some of them load Lightning."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, old = name.partition(".")
        return ModuleSpec(name, self) if package == "torchpolar" and old in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        new = _MOVED[module.__name__.removeprefix("torchpolar.")]
        sys.modules[module.__name__] = importlib.import_module(f"torchpolar.{new}")


def register() -> None:
    sys.meta_path.append(_OldNames())
