"""Times a whole simulation for every decoder, channel and option.

    python experiments/combinations.py [WORDS ...]

With words, it times only the rows whose name holds one. Run it on an otherwise idle machine.
results/speed-combinations.csv is a copy of the printed tables. Its figures are in the noise units of
docs/results/speed.md, at n=1024. Each is the least of three short runs, so it is good to about a fifth.
"""

import functools
import sys
import timeit
import warnings

import torch
from common import table

import torchpolar as tp

N, SECONDS, ROUNDS = 1024, 0.1, 3

# Each is at a noise level where SC fails now and then.
BINARY_CHANNELS = {tp.BPSKAWGN: 0.75, tp.Mod2AWGN: 0.28, tp.BSC: 0.05, tp.BEC: 0.33}
LATTICE_CHANNELS = {
    tp.AWGN: 0.34,
    tp.RayleighFading: 0.02,
    tp.LaplaceNoise: 0.2,
    tp.ImpulsiveNoise: 0.15,
    tp.CorrelatedNoise: 0.3,
}


def binary_decoders():
    code, crc = (tp.polar_code(N, N // 2, method="5g", crc_bits=bits) for bits in (0, 11))
    variants = {
        "systematic": tp.PolarCode(N, code.info_positions, systematic=True),
        "PAC": tp.PolarCode(N, code.info_positions, pretransform=tp.PreTransform.convolution(N, 0o133)),
        "5G, punctured": tp.nr_code(300, 900),
        "5G, shortened": tp.nr_code(450, 900),
    }
    return {
        "SC": tp.SCDecoder(code),
        "SC, box-plus": tp.SCDecoder(code, check_node="exact"),
        "SC, fixed point": tp.SCDecoder(code, fixed_point=8, llr_scale=4),
        "SC, float64": tp.SCDecoder(code),
        **{f"SC, {name}": tp.SCDecoder(each) for name, each in variants.items()},
        "List of 8": tp.SCLDecoder(crc, 8),
        "List of 8, box-plus": tp.SCLDecoder(crc, 8, check_node="exact"),
        "List of 8, float64": tp.SCLDecoder(crc, 8),
        **{f"List of 8, {name}": tp.SCLDecoder(each, 8) for name, each in variants.items()},
        "List of 32, adaptive": tp.SCLDecoder(crc, 32, adaptive=True),
        "BP, min-sum": tp.BPDecoder(code, check_node="minsum"),
        "BP, min-sum, CRC": tp.BPDecoder(crc, check_node="minsum"),
        "BP, min-sum, weighted": tp.learning.WeightedBPDecoder(code, 20, check_node="minsum"),
        "BP, box-plus": tp.BPDecoder(code),
    }


def lattice_decoders():
    lattice = tp.load_lattice("paper-1024")
    hard, soft = (
        functools.partial(kind, lattice) for kind in (tp.MultistageDecoder, tp.SoftMultistageDecoder)
    )
    demappers = {
        "Gaussian": tp.GaussianDemapper(),
        "Laplace": tp.LaplaceDemapper(),
        "impulsive": tp.ImpulsiveDemapper(),
    }
    return {
        "SC": hard(),
        "SC, box-plus": hard(check_node="exact"),
        "SC, float64": hard(),
        **{f"SC, {name} demapper": hard(demapper=each) for name, each in demappers.items()},
        "SC as `level_decoders`": hard(level_decoders=[tp.SCDecoder(code) for code in lattice.codes]),
        "List of 8": hard(list_size=8),
        "List of 8, box-plus": hard(list_size=8, check_node="exact"),
        "List of 8, Laplace demapper": hard(list_size=8, demapper=tp.LaplaceDemapper()),
        "List of 32": hard(list_size=32),
        "List of 32, all carried": hard(list_size=32, carried=32),
        "Soft, list of 1": soft(straight_through=True),
        "Soft, list of 8": soft(list_size=8, straight_through=True),
    }


def cost(decoder, channel, noise, dtype):
    """The least seconds a frame. A run's own clock leaves out its start and any compilation."""
    source = decoder.lattice if hasattr(decoder, "lattice") else decoder.code
    options = {"noise": noise, "channel": channel, "dtype": dtype, "max_errors": None, "progress": False}
    frames, times = 512, []
    for _ in range(1 + ROUNDS):
        (result,) = tp.simulate(source, decoder, max_frames=frames, **options)
        times.append(result.seconds / frames)
        frames = max(2048, int(SECONDS / times[-1]) // 512 * 512)
    return min(times[1:])  # the first run is too short to time its draws


def unit():
    noise = torch.empty(4096, N)
    return min(timeit.repeat(noise.normal_, number=1, repeat=20)) / len(noise)


def rows(decoders, channels, words):
    for name, decoder in decoders.items():
        if not words or any(word in name for word in words):
            dtype, before = torch.float64 if "float64" in name else torch.float32, unit()
            costs = [cost(decoder, *each, dtype) for each in channels.items()]
            least = min(before, unit())
            yield name, *(f"{each / least:.3g}" for each in costs)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for decoders, channels in (binary_decoders(), BINARY_CHANNELS), (lattice_decoders(), LATTICE_CHANNELS):
        table(
            ["Decoder", *(f"`{each.__name__}`" for each in channels)], rows(decoders, channels, sys.argv[1:])
        )
