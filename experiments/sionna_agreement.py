"""Our SC decoder and QAM demapper beside Sionna's on the same input. It needs ``pip install sionna``.

    python experiments/sionna_agreement.py

experiments/results/sionna-agreement.csv is a copy of the table on SC.
"""

import sionna
import torch
from common import table
from sionna.phy.fec.polar import PolarEncoder, PolarSCDecoder
from sionna.phy.mapping import Demapper, Mapper

import torchpolar as tp

FRAMES = 20_000


def compare(code, channel, generator):
    frozen = code.frozen_positions.numpy()
    bits = torch.randint(2, (FRAMES, code.k), generator=generator).double()
    x = code(bits)
    assert torch.equal(PolarEncoder(frozen, code.n, precision="double", device="cpu")(bits), x)
    llr = channel.llr(channel(x, generator))
    decoder = PolarSCDecoder(frozen, code.n, precision="double", device="cpu")
    theirs = torch.cat([decoder(-part) for part in llr.split(2000)])
    ours = tp.SCDecoder(code, check_node="exact")(llr)
    errors = [int((a != b).any(-1).sum()) for a, b in ((ours, bits), (theirs, bits), (ours, theirs))]
    return f"({code.n}, {code.k})", channel, f"{FRAMES:,}", *errors


def demap(bits, generator):
    qam, sigma, options = tp.QAM(2**bits), 2 ** (-bits / 2), {"precision": "double", "device": "cpu"}
    labels = torch.randint(2, (FRAMES, bits), generator=generator).double()
    x = qam(labels)
    y, differences = tp.AWGN(sigma)(x, generator), [x - 2**0.5 * Mapper("qam", bits, **options)(labels)]
    for method in "app", "maxlog":
        theirs = Demapper(method, "qam", bits, **options)(
            y / 2**0.5, torch.tensor(sigma**2, dtype=torch.float64)
        )
        differences.append(qam.llr(y, sigma, max_log=method == "maxlog") + theirs)
    return qam, *(f"{each.abs().max():.0e}" for each in differences)


if __name__ == "__main__":
    low, high = tp.load_lattice("paper-1024").codes
    cases = [
        (tp.polar_code(128, 64, method="5g"), tp.BPSKAWGN(0.8)),
        (tp.polar_code(1024, 512, method="5g"), tp.BPSKAWGN(0.8)),
        (low, tp.Mod2AWGN(0.39)),
        (high, tp.Mod2AWGN(0.195)),
    ]
    print(f"Sionna {sionna.__version__}\n")
    seeded = torch.Generator().manual_seed(1)
    header = ["Code", "Channel", "Frames", "Our errors", "Sionna's errors", "Frames that differ"]
    table(header, (compare(*case, seeded) for case in cases))
    print("The largest differences over 20,000 symbols. Sionna's symbols have half our energy.\n")
    table(
        ["Constellation", "Points", "Exact LLRs", "Max-log LLRs"],
        (demap(bits, seeded) for bits in (2, 4, 6, 8)),
    )
