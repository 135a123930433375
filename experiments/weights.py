"""The table of docs/results/shaping.md on a network's weights: tp.compress beside rounding.

It needs ``pip install huggingface_hub safetensors``, and downloads distilgpt2 (350 MB). The sample is 256
evenly spaced rows of each of its 26 weight matrices. It takes about a minute. With the argument ``cost``, it
downloads nothing, and measures the time and the peak memory for ten million values, on Linux.
"""

import resource
import sys
import time

import torch
from common import table

import torchpolar as tp

ROWS = 256
GROUP = 64  # values that share a step under rounding
RATES = (2, 3, 4)


def sample():
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    with safe_open(hf_hub_download("distilbert/distilgpt2", "model.safetensors"), "pt") as file:
        for name in sorted(file.keys()):
            if name.endswith("weight") and (matrix := file.get_tensor(name)).ndim == 2:
                yield matrix[:: len(matrix) // ROWS][:ROWS].clone()


def rounded(x, rate):
    """To 2^rate evenly spaced values, with the best of 40 steps for each group. The steps are not counted."""
    x, shape = x.reshape(-1, GROUP), x.shape
    sizes, half = x.square().mean(1, keepdim=True).sqrt(), 2 ** (rate - 1)
    best, least = x, torch.full_like(sizes, torch.inf)
    for reach in torch.logspace(0, 3, 40, base=2):
        step = sizes * reach / half
        found = ((x / step).floor().clamp(-half, half - 1) + 0.5) * step
        errors = (found - x).square().sum(1, keepdim=True)
        best, least = torch.where(errors < least, found, best), least.minimum(errors)
    return best.reshape(shape), rate * x.numel()


def compressed(x, rate):
    data = tp.compress(x, rate)
    return tp.decompress(data), 8 * len(data)


def cell(method, matrices, rate):
    """The SNR of all the values together, its range over the matrices, and the bits that were used."""
    sums = []
    for x in matrices:
        found, bits = method(x, rate)
        sums.append([x.double().square().sum(), (found - x).double().square().sum(), bits, x.numel()])
    signal, noise, bits, values = torch.tensor(sums).T
    whole, each = 10 * (signal.sum() / noise.sum()).log10(), 10 * (signal / noise).log10()
    return f"{whole:.2f} ({each.min():.2f} to {each.max():.2f}), {bits.sum() / values.sum():.3f} bits"


def snr():
    matrices = list(sample())
    print(f"{len(matrices)} matrices, {sum(x.numel() for x in matrices):,} values\n")
    methods = {"`tp.compress`": compressed, "Rounding": rounded}
    rows = ([name, *(cell(method, matrices, rate) for rate in RATES)] for name, method in methods.items())
    table(["SNR, dB", *(f"{rate} bits" for rate in RATES)], rows)


def cost():
    def peak_megabytes():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6

    x = torch.randn(10_000, 1000)
    tp.decompress(tp.compress(x[:2], 4))  # loads the kernels
    before, began = peak_megabytes(), time.process_time()
    data = tp.compress(x, 4)
    middle = time.process_time()
    tp.decompress(data)
    print(f"compress: {middle - began:.1f} s, decompress: {time.process_time() - middle:.1f} s")
    print(f"peak memory: {peak_megabytes() - before:.0f} MB above the {before:.0f} MB of the libraries and x")


if __name__ == "__main__":
    cost() if sys.argv[1:] == ["cost"] else snr()
