"""Do adaptive lists without a CRC lose against the full list? For docs/results/checks.md.

    python experiments/without_crc.py

The full list decodes each frame that the adaptive one gets wrong. The counts are kept in
experiments/results/without_crc.json. Delete it to simulate afresh, in ten minutes.
experiments/results/without_crc_speed.csv is a copy of the ratios of the times.
"""

import functools

import torch
from common import kept, table
from list_costs import BATCH_VALUES, draw, length, microseconds

import torchpolar as tp

ERRORS = 100
SEED = 24


def heaviest_rows(n, k, pretransform=None):
    positions = tp.polar_code(n, k, method="reed-muller").info_positions
    return tp.PolarCode(n, positions, pretransform=pretransform)


def pac(k):
    return heaviest_rows(128, k, tp.PreTransform.convolution(128))


# What is decoded, the longest list, and the Eb/N0 or VNR.
CASES = {
    "Polar (1024, 512)": (lambda: tp.polar_code(1024, 512, ebn0_db=2.5), 32, 3.0),
    "Polar (200, 100), rate matched": (lambda: tp.polar_code(200, 100, ebn0_db=3), 32, 4.0),
    "Reed–Muller (128, 64)": (lambda: heaviest_rows(128, 64), 512, 3.5),
    "Reed–Muller (256, 93)": (lambda: heaviest_rows(256, 93), 2048, 2.25),
    "PAC (128, 64)": (lambda: pac(64), 512, 3.0),
    "`design_code(128, 64)`": (lambda: tp.design_code(128, 64, list_size=512, error_rate=1e-4), 512, 3.0),
    "`design_code(1024, 512)`": (
        lambda: tp.design_code(1024, 512, list_size=2048, error_rate=1e-4),
        2048,
        1.5,
    ),
    "BW64": (lambda: tp.barnes_wall(64), 512, 2.7),
    "BW128": (lambda: tp.barnes_wall(128), 512, 2.0),
    "PAC lattice, n=128, k=(29, 120)": (lambda: tp.ConstructionD([pac(29), pac(120)]), 128, 2.75),
    "PAC lattice, n=128, k=(8, 64, 120)": (lambda: tp.ConstructionD([pac(8), pac(64), pac(120)]), 512, 1.9),
}


def compare(adaptive, full, decibels):
    generator, frames, errors, lost = torch.Generator().manual_seed(SEED), 0, 0, 0
    while errors < ERRORS:
        sent, (received, *sigma) = draw(adaptive, decibels, BATCH_VALUES // length(adaptive), generator)
        wrong = (adaptive(received, *sigma) != sent).any(1)
        frames, errors = frames + len(sent), errors + int(wrong.sum())
        lost += int((full(received[wrong], *sigma) == sent[wrong]).all(1).sum())
    return {"frames": frames, "errors": errors, "lost": lost}


def rows():
    for name, (make, size, decibels) in CASES.items():
        source = make()
        adaptive, full = (tp.decoder_for(source, list_size=size, adaptive=each) for each in ("odds", False))
        found = kept("without_crc.json", name, functools.partial(compare, adaptive, full, decibels))
        speedup = microseconds(name, full, decibels) / microseconds(name, adaptive, decibels)
        errors = f"{found['errors']} / {found['frames']:,}"
        yield name, size, decibels, errors, found["lost"], f"{speedup:.0f}"


if __name__ == "__main__":
    table(["Code or lattice", "List", "Eb/N0 or VNR dB", "Errors / frames", "Lost", "Times faster"], rows())
