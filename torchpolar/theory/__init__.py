"""Capacities and bounds: of lattices built on the chain Z/2Z/4Z/..., and of codes with a power limit.

The paper is Yan, Ling and Wu, "Polar Lattices: Where Arıkan Meets Forney" (ISIT 2013). Information is in
bits. Noise levels, VNRs and error rates may be floats or arrays, which broadcast; results are NumPy float64.
The lattice functions keep their relative accuracy from tiny to huge σ, until they underflow. Their
``spacing`` is the a of the lattice aZ.
"""

from torchpolar.theory.aliased import (
    aliased_density,
    aliased_entropy,
    flatness_bound,
    flatness_factor,
    mod_capacity,
    partition_capacity,
    partition_dispersion,
)
from torchpolar.theory.bounds import (
    asymptotic_bound,
    normal_approximation,
    partition_rate,
    sphere_bound,
    sphere_bound_vnr_db,
    uncoded_error_rate,
    union_bound,
)
from torchpolar.theory.bpsk import (
    bpsk_meta_converse,
    bpsk_meta_converse_ebn0_db,
    bpsk_normal_approximation,
    bpsk_normal_approximation_ebn0_db,
    bpsk_rcu_bound,
    bpsk_rcu_bound_ebn0_db,
)
from torchpolar.theory.constellations import (
    bicm_capacity,
    bicm_capacity_snr_db,
    bpsk_capacity,
    bpsk_capacity_ebn0_db,
    constellation_capacity,
    constellation_capacity_snr_db,
    rayleigh_capacity,
    rayleigh_capacity_snr_db,
)
from torchpolar.theory.power import (
    awgn_capacity,
    awgn_capacity_snr_db,
    awgn_normal_approximation,
    awgn_normal_approximation_snr_db,
    sphere_granular_gain,
)
from torchpolar.theory.sphere_packing import awgn_sphere_packing_bound, awgn_sphere_packing_bound_snr_db
from torchpolar.theory.volume import Gap, gap, log2_volume, sigma_at, vnr_db

__all__ = [
    "Gap",
    "aliased_density",
    "aliased_entropy",
    "asymptotic_bound",
    "awgn_capacity",
    "awgn_capacity_snr_db",
    "awgn_normal_approximation",
    "awgn_normal_approximation_snr_db",
    "awgn_sphere_packing_bound",
    "awgn_sphere_packing_bound_snr_db",
    "bicm_capacity",
    "bicm_capacity_snr_db",
    "bpsk_capacity",
    "bpsk_capacity_ebn0_db",
    "bpsk_meta_converse",
    "bpsk_meta_converse_ebn0_db",
    "bpsk_normal_approximation",
    "bpsk_normal_approximation_ebn0_db",
    "bpsk_rcu_bound",
    "bpsk_rcu_bound_ebn0_db",
    "constellation_capacity",
    "constellation_capacity_snr_db",
    "flatness_bound",
    "flatness_factor",
    "gap",
    "log2_volume",
    "mod_capacity",
    "normal_approximation",
    "partition_capacity",
    "partition_dispersion",
    "partition_rate",
    "rayleigh_capacity",
    "rayleigh_capacity_snr_db",
    "sigma_at",
    "sphere_bound",
    "sphere_bound_vnr_db",
    "sphere_granular_gain",
    "uncoded_error_rate",
    "union_bound",
    "vnr_db",
]
