"""Curves down to 1e-12, and error floors: the figures and tables of docs/results/rare-errors.md.

python experiments/rare_curves.py [NAME ...]   estimates those curves, going on from experiments/results/
python experiments/rare_curves.py show         prints the tables and draws the figures from what is stored
"""

import sys
import warnings

import torch
from common import RESULTS

import torchpolar as tp

LATTICES_FILE, FLOORS_FILE = RESULTS / "rare-lattices.csv", RESULTS / "rare-floors.csv"
# Each lattice's VNRs in dB, and the longest list that it is given here.
LATTICES = {
    "paper-1024": ((3.0, 4.0, 5.1), 1),
    "list32-1024": ((1.8, 2.8, 3.9), 32),
    "record-64": ((4.0, 5.1), 128),
    "record-128-v2": ((3.0, 4.2), 128),
}
# Each code's Eb/N0 in dB, for BP and for its shipped network.
CODES = {
    "bch-63-51": ((9, 12), (8, 10)),
    "bch-63-45": ((9, 12), (9,)),
    "polar-64-32": ((9, 12), (9,)),
    "ldpc-49-24": ((7, 9), (9,)),
}


def lattice_curve(name):
    lattice, (vnr_db, longest) = tp.load_lattice(name), LATTICES[name]
    decoder = tp.decoder_for(lattice, list_size=longest)
    return lattice, decoder, {"vnr_db": vnr_db, "precision": 0.2, "out": LATTICES_FILE}


def code_curve(name):
    kind, code_name = name.split("-", 1)
    network = tp.learning.load_decoder(f"recurrent-{code_name}")
    decoder = tp.TannerDecoder(network.code) if kind == "bp" else network
    ebn0_db = CODES[code_name][kind != "bp"]
    return network.code, decoder, {"ebn0_db": ebn0_db, "precision": 0.2, "out": FLOORS_FILE}


CURVES = dict.fromkeys(LATTICES, lattice_curve)
CURVES |= {f"{kind}-{code}": code_curve for kind in ("bp", "recurrent") for code in CODES}


def measure(name):
    source, decoder, options = CURVES[name](name)
    print(tp.simulate_rare(source, decoder, label=name, seed=1, max_replicates=40, **options), flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "the estimate at")  # the tables say so
    for name in sys.argv[1:] or CURVES:
        measure(name)
