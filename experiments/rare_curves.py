"""Curves down to 1e-12, and error floors: the figures and tables of docs/results/rare-errors.md.

python experiments/rare_curves.py [NAME ...]   estimates those curves, going on from experiments/results/
python experiments/rare_curves.py show         prints the tables and draws the figures from what is stored
"""

import dataclasses
import functools
import sys
import warnings

import torch
from common import FIGURES, RESULTS, estimate, rate, table
from matplotlib.figure import Figure

import torchpolar as tp
from torchpolar.simulation import plot, read_results

LATTICES_FILE, FLOORS_FILE = RESULTS / "rare-lattices.csv", RESULTS / "rare-floors.csv"
SECONDS = 600  # for a curve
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
    "polar-64-32": ((9,), (9,)),
    "ldpc-49-24": ((7, 9), (9,)),
}
# Floors that are high enough to count as well, with the frames to count.
COUNTED = {"bp-polar-64-32": 400_000, "recurrent-polar-64-32": 8_000_000}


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
    print(tp.simulate_rare(source, decoder, label=name, seed=1, time_limit=SECONDS, **options), flush=True)
    if name in COUNTED:
        limits = {"max_frames": COUNTED[name], "max_errors": None}
        print(tp.simulate(source, decoder, ebn0_db=9, label=name, seed=1, out=FLOORS_FILE, **limits))


def named(path, label, new_label):
    return [dataclasses.replace(each, label=new_label) for each in read_results(path) if each.label == label]


def union_bound(source, result):
    return rate(float(tp.design.union_bound(spectrum_of(source), result.noise)))


@functools.cache
def spectrum_of(source):
    return tp.design.spectrum(source, terms=2 if source.n <= 128 else 1)


def show_lattices():
    figure, rows = Figure(figsize=(7, 5), layout="constrained"), []
    ax = figure.subplots()
    for name, (_, longest) in LATTICES.items():
        lattice, label = (
            tp.load_lattice(name),
            f"{name}, {'SC' if longest == 1 else f'adaptive list of {longest}'}",
        )
        found = named(LATTICES_FILE, name, label)
        for each in found:
            bound = union_bound(lattice, each)
            rows.append((f"`{name}`", longest, each.vnr_db, estimate(each), f"{each.decodes:,}", bound))
        plot(named(RESULTS / "records.csv", label, label) + found, ax=ax, sphere_bound=False)
    ax.set_ylim(1e-13, 1)
    figure.savefig(FIGURES / "rare-lattices.png", dpi=110)
    table(["Lattice", "Longest list", "VNR dB", "Estimate (95%)", "Decodes", "Union bound"], rows)


def show_floors():
    figure, rows = Figure(figsize=(9, 7.5), layout="constrained"), []
    for name, ax in zip(CODES, figure.subplots(2, 2).flat, strict=True):
        code, points = tp.load_code(f"benchmark-{name}"), []
        for kind, label in ("bp", "BP, 50 iterations"), ("recurrent", "Recurrent"):
            found = named(FLOORS_FILE, f"{kind}-{name}", label)
            counted = named(RESULTS / "learned-shipped.csv", f"{name}, {label}", label)
            points += [each for each in counted if each.errors] + found
            for each in (each for each in found if not each.frames):
                bits = f"{each.code_bit_error_rate * code.n / each.error_rate:.1f}"
                cells = estimate(each), f"{each.decodes:,}", bits, union_bound(code, each)
                rows.append((f"`{name}`", label, f"{each.ebn0_db:g}", *cells))
        plot(points, ax=ax, sphere_bound=False, union_bound=spectrum_of(code)).set_title(name)
        ax.legend(fontsize="x-small", loc="lower left")
    figure.savefig(FIGURES / "rare-floors.png", dpi=100)
    table(["Code", "Decoder", "Eb/N0 dB", "Estimate (95%)", "Decodes", "Wrong bits", "Union bound"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "the estimate at")  # the tables say so
    if sys.argv[1:] == ["show"]:
        show_lattices()
        show_floors()
    else:
        for name in sys.argv[1:] or CURVES:
            measure(name)
