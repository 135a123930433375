"""Shortened polar codes beside AFF3CT's published curves, for docs/results/binary-codes.md.

``torchpolar plot --list-published`` gives their source and their settings.
"""

from common import RESULTS, counts, rate, table

import torchpolar as tp

AFF3CT = "polar-160-96-aff3ct", "polar-320-136-aff3ct", "polar-160-16-aff3ct"


def rows():
    for theirs in (point for name in AFF3CT for point in tp.simulation.published(name)):
        n, k, ebn0_db = theirs.n, theirs.k, theirs.ebn0_db
        for choice in "shortening", "auto":
            code = tp.polar_code(n, k, ebn0_db=ebn0_db, crc_bits=24, rate_matching=choice)
            if choice == "shortening" or code.rate_matching != "shortening":
                decoder = tp.SCLDecoder(code, 32, adaptive=True)
                options = {"max_errors": 200, "max_frames": 10**7, "out": RESULTS / "shortened.csv"}
                label = f"({n}, {k}) for {ebn0_db} dB, {code.rate_matching}"
                (point,) = tp.simulate(code, decoder, ebn0_db=ebn0_db, label=label, **options)
                yield (n, k), ebn0_db, rate(theirs.error_rate), code.rate_matching, *counts(point)


if __name__ == "__main__":
    table(
        ["(n, k)", "Eb/N0 dB", "AFF3CT", "Ours", "Errors / frames", "Word error rate (95% interval)"], rows()
    )
