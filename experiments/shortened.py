"""Polar codes whose length is no power of two, beside AFF3CT's published curves, for docs/how-to/codes.md.

Its figures are from github.com/aff3ct/error_rate_references, in POLAR/AWGN/BPSK/ASCL: the last bits
shortened, a 24-bit CRC that its K includes, an adaptive list of 32, and a Gaussian construction at each
point.
"""

from common import RESULTS, counts, rate, table

import torchpolar as tp

# (n, k, Eb/N0): errors and frames
AFF3CT = {
    (160, 96, 3.0): (505, 5559),
    (160, 96, 4.0): (500, 171_301),
    (320, 136, 2.0): (504, 7137),
    (320, 136, 3.0): (500, 531_440),
    (160, 16, 4.0): (502, 3178),
    (160, 16, 6.0): (501, 305_092),
}


def rows():
    for (n, k, ebn0_db), (errors, frames) in AFF3CT.items():
        for choice in "shortening", "auto":
            code = tp.polar_code(n, k, ebn0_db=ebn0_db, crc_bits=24, rate_matching=choice)
            if choice == "shortening" or code.rate_matching != "shortening":
                decoder = tp.SCLDecoder(code, 32, adaptive=True)
                options = {"max_errors": 200, "max_frames": 10**7, "out": RESULTS / "shortened.csv"}
                label = f"({n}, {k}) for {ebn0_db} dB, {code.rate_matching}"
                (point,) = tp.simulate(code, decoder, ebn0_db=ebn0_db, label=label, **options)
                yield (n, k), ebn0_db, rate(errors / frames), code.rate_matching, *counts(point)


if __name__ == "__main__":
    table(
        ["(n, k)", "Eb/N0 dB", "AFF3CT", "Ours", "Errors / frames", "Word error rate (95% interval)"], rows()
    )
