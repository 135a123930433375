"""Construction D lattices, their files, and the encoder that passes gradients."""

from torchpolar.lattice.construction_d import ConstructionD, read_lattice
from torchpolar.lattice.encoder import SoftEncoder

__all__ = ["ConstructionD", "SoftEncoder", "read_lattice"]
