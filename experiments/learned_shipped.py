"""The shipped recurrent decoders, and their table in docs/results/learned-decoders.md.

python experiments/learned_shipped.py ship NAME CHECKPOINT   puts a trained decoder into the package
python experiments/learned_shipped.py [CODE ...]             measures them, going on from the stored counts

The checkpoint of recurrent-CODE comes from ``torchpolar train configs/train-recurrent-CODE.yaml``.
"""

import math
import sys
import time
from pathlib import Path

import torch
from common import RESULTS, counts, table

import torchpolar as tp

CODES = ("bch-63-51", "bch-63-45", "polar-64-32", "ldpc-49-24")
WEIGHTS = Path(__file__).parents[1] / "torchpolar" / "learning" / "weights"
ERRORS = {4: 300, 5: 100, 6: 100}
MOST_FRAMES = {"classical": 1_000_000, "alone": 400_000, "ensemble": 60_000}


def ship(name, checkpoint):
    """Only the weights and our header, without the optimiser or the run's paths."""
    saved = torch.load(checkpoint, weights_only=True)
    torch.save({key: saved[key] for key in ("state_dict", "torchpolar")}, WEIGHTS / f"{name}.ckpt")


def microseconds(decoder):
    """CPU time for a frame at 4 dB, on one thread in batches of 2,048."""
    code, generator = decoder.code, torch.Generator().manual_seed(0)
    channel = tp.BPSKAWGN(math.sqrt(code.n / (2 * code.k)) * 10**-0.2)
    llr = channel.llr(channel(torch.zeros(2048, code.n), generator=generator))
    times = []
    for _ in range(3):
        start = time.process_time()
        decoder(llr)
        times.append(time.process_time() - start)
    return min(times) / len(llr) * 1e6


def rows(name):
    network = tp.learning.load_decoder(f"recurrent-{name}")
    code = network.code
    decoders = [
        ("BP, 50 iterations", tp.TannerDecoder(code), "classical"),
        ("Recurrent", network, "alone"),
        ("Recurrent, ensemble of 6", tp.EnsembleDecoder(network, 6), "ensemble"),
        ("SC, ensemble of 6", tp.EnsembleDecoder(tp.SCDecoder(code), 6), "classical"),
        ("BP, ensemble of 6", tp.EnsembleDecoder(tp.TannerDecoder(code), 6), "ensemble"),
        ("List of 8", tp.SCLDecoder(code, 8), "classical"),
        ("OSD, order 2", tp.OSDecoder(code, 2), "classical"),
    ]
    for label, decoder, kind in decoders:
        if name.startswith("ldpc") and label.startswith(("SC", "List")):
            continue  # the polar decoders are of no use on it
        options = {"label": f"{name}, {label}", "out": RESULTS / "learned-shipped.csv", "seed": 22}
        points = [
            tp.simulate(
                code, decoder, ebn0_db=ebn0, max_errors=errors, max_frames=MOST_FRAMES[kind], **options
            )[0]
            for ebn0, errors in ERRORS.items()
        ]
        cells = [f"{figure(point)} ({counts(point)[0]})" for point in points]
        yield label, *cells, counts(points[0])[1], f"{microseconds(decoder):,.1f}"


def figure(point):
    """−ln BER, unless there are too few errors to say."""
    return f"{-math.log(point.code_bit_error_rate):.2f}" if point.errors >= 10 else "–"


if __name__ == "__main__":
    torch.set_num_threads(1)
    if sys.argv[1:2] == ["ship"]:
        ship(*sys.argv[2:])
    else:
        for name in sys.argv[1:] or CODES:
            table([f"`{name}`", "4 dB", "5 dB", "6 dB", "Word error rate at 4 dB", "µs a frame"], rows(name))
