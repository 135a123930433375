"""Compares ``tp.nr_code`` bit for bit with Sionna and py3gpp, for the table in docs/results/checks.md.

pip install sionna py3gpp
python experiments/nr_agreement.py
"""

import contextlib
import io
from collections import Counter

import numpy as np
import py3gpp
import torch
from common import table
from sionna.phy.fec.polar import Polar5GEncoder

import torchpolar as tp

rng = np.random.default_rng(0)


def messages(k):
    return torch.from_numpy(rng.integers(0, 2, (8, k))).float()


def against_sionna(link, lengths, longest, count):
    """By rate matching, how many random codes agree, and the (k, n) of those that do not."""
    agreed, differing = Counter(), {}
    for _ in range(count):
        k = int(rng.integers(*lengths))
        n = int(rng.integers(k + 24, longest + 1))
        code, bits = tp.nr_code(k, n, link=link), messages(k)
        with contextlib.redirect_stdout(io.StringIO()):
            theirs = Polar5GEncoder(k, n, channel_type=link, device="cpu")
        agreed[code.rate_matching] += (same := torch.equal(code(bits), theirs(bits)))
        differing.setdefault(code.rate_matching, []).extend([(k, n)] * (not same))
    for matching, misses in sorted(differing.items()):
        case = f"{link}, k from {lengths[0]} to {lengths[1] - 1}, {matching}"
        yield "Sionna", case, f"{agreed[matching]} / {agreed[matching] + len(misses)}", misses[:4] or ""


def against_py3gpp(control, count):
    """It has only the mother length 512 and repetition. The control channel's ones are put in by hand."""
    agreed = 0
    for _ in range(count):
        k, n = int(rng.integers(12, 141)), int(rng.integers(512, 1729))
        rnti, bits = int(rng.integers(2**16)) if control else None, messages(k)[0].long()
        ones = np.ones(24 * control, int)
        block = py3gpp.nrCRCEncode(np.concatenate([ones, bits]), "24C", rnti or 0).ravel()[len(ones) :]
        word = py3gpp.nrRateMatchPolar(py3gpp.nrPolarEncode(block, n, 9, True), len(block), n)
        agreed += np.array_equal(tp.nr_code(k, n, link="downlink", rnti=rnti)(bits), word)
    return "py3gpp", "downlink, repetition" + ", with ones and an RNTI" * control, f"{agreed} / {count}", ""


if __name__ == "__main__":
    rows = [
        *against_sionna("uplink", (20, 1013), 1087, 500),
        *against_sionna("uplink", (20, 120), 1087, 500),
        *against_sionna("downlink", (1, 141), 576, 500),
        against_py3gpp(False, 50),
        against_py3gpp(True, 50),
    ]
    table(["Peer", "Case", "Codes that agree", "First that differ"], rows)
