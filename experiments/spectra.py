"""Minimum distances, and how good a union estimate is, for docs/results/checks.md.

    python experiments/spectra.py

experiments/results/spectra.csv is a copy of the table of spectra.
"""

import time

from common import RESULTS, counts, rate, table

import torchpolar as tp


def reed_muller(n, k, pretransform=None):
    rows = tp.polar_code(n, k, method="reed-muller").info_positions
    return tp.PolarCode(n, rows, pretransform=pretransform)


def sources():
    """Each one's name, itself and the number of terms."""
    for name in "e8", "k12", "leech":
        yield f"`{name}`", tp.load_lattice(name), 2
    yield "BW16", tp.barnes_wall(16), 2
    yield "BW64", tp.barnes_wall(64), 1
    for name in "record-64", "record-128-v2", "paper-1024", "record-1024-v2":
        yield f"`{name}`", tp.load_lattice(name), 1
    yield "RM(2, 5)", reed_muller(32, 16), 3
    yield "PAC(128, 64), Reed–Muller rows, 0o133", reed_muller(128, 64, tp.PreTransform.convolution(128)), 2
    yield "`nr_code(512, 1024)`", tp.nr_code(512, 1024), 1
    yield "BCH(63, 36)", tp.load_code("benchmark-bch-63-36"), 1
    yield "Extended BCH(128, 64)", tp.linear_code(generator=tp.extended_bch_generator(128, 22)), 1


def spectra():
    for name, source, terms in sources():
        tp.design.spectrum(source, terms, effort=0.01)  # loads the kernels
        start = time.process_time()
        found = tp.design.spectrum(source, terms)
        seconds = time.process_time() - start
        listed = "; ".join(f"{count:,} at {key:g}" for key, count in found.items())
        proof = "Yes" if found.exact else f"Only that none is below {found.proven_below:g}"
        yield name, listed, proof, f"{found.coding_gain_db:.2f}", f"{seconds:.1f}"


def estimates():
    code, lattice = reed_muller(32, 16), tp.barnes_wall(16)
    for name, source, decoder, axis, points in [
        ("RM(2, 5), list 32", code, tp.SCLDecoder(code, 32), "ebn0_db", [2, 4, 5.5]),
        ("BW16, `ExactDecoder`", lattice, tp.ExactDecoder(lattice), "vnr_db", [2, 3, 4]),
    ]:
        options = {"max_errors": 200, "max_frames": 10**7, "seed": 0, "out": RESULTS / "union.csv"}
        for point in tp.simulate(source, decoder, label=name, **{axis: points}, **options):
            sums = (tp.design.union_bound(tp.design.spectrum(source, terms), point.noise) for terms in (1, 3))
            yield name, f"{getattr(point, axis):g}", *counts(point), *map(rate, sums)


if __name__ == "__main__":
    table(
        ["Lattice or code", "How many, at each squared norm or weight", "Proven", "Gain, dB", "Seconds"],
        spectra(),
    )
    table(["Curve", "Eb/N0 or VNR, dB", "Errors / frames", "Simulated", "1 term", "3 terms"], estimates())
