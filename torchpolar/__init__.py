"""Polar codes and polar lattices as PyTorch modules."""

import importlib
from types import ModuleType

from torchpolar import _moved, channels, codes, decoders, design, modulation, shaping, simulation, theory
from torchpolar._version import __version__ as __version__
from torchpolar.channels import *
from torchpolar.codes import *
from torchpolar.decoders import *
from torchpolar.design import (
    barnes_wall,
    decoder_for,
    design_code,
    design_lattice,
    load_code,
    load_lattice,
    multilevel_code,
    nested_code,
    nr_code,
    polar_code,
    polar_lattice,
    quantizer_lattice,
)
from torchpolar.lattice import ConstructionD, Lattice, SoftEncoder
from torchpolar.modulation import *
from torchpolar.shaping import *
from torchpolar.simulation import simulate, simulate_rare

__all__ = [
    "ConstructionD",
    "Lattice",
    "SoftEncoder",
    "barnes_wall",
    "decoder_for",
    "design",
    "design_code",
    "design_lattice",
    "load_code",
    "load_lattice",
    "multilevel_code",
    "nested_code",
    "nr_code",
    "polar_code",
    "polar_lattice",
    "quantizer_lattice",
    "simulate",
    "simulate_rare",
    "simulation",
    "theory",
]
# All that these packages export is public.
__all__ += channels.__all__
__all__ += codes.__all__
__all__ += decoders.__all__
__all__ += modulation.__all__
__all__ += shaping.__all__

_moved.register()


def __getattr__(name: str) -> ModuleType:
    """``tp.learning`` is loaded on first use, since importing Lightning takes seconds."""
    if name != "learning":
        raise AttributeError(f"module 'torchpolar' has no attribute {name!r}")
    return importlib.import_module("torchpolar.learning")
