"""The tables of docs/results/speed.md. Run it on an otherwise idle machine; it takes about five minutes.

    python experiments/benchmark.py [--device cuda] [--quick] [--avx2]

Sionna appears beside us where it is installed. ``--quick`` leaves out the slow measures, and ``--avx2``
keeps our kernels off AVX-512. The files speed.csv, speed-lists.csv and speed-other.csv in results/ are
copies of the printed tables.
"""

import argparse
import functools
import importlib.util
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time

import torch
from common import table

import torchpolar as tp

N, FRAMES, ROUNDS = 1024, 4096, 8
SIGMA = 0.75  # Eb/N0 = 2.5 dB at rate 1/2
AVX2 = {"NUMBA_CPU_NAME": "znver3", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2"}


def seconds(job, device, budget=1.0):
    """The least time of one call, over about ``budget`` seconds."""
    times = []
    while sum(times) < budget or len(times) < 2:  # the first call may compile
        torch.get_device_module(device).synchronize()
        start = time.perf_counter()
        job()
        torch.get_device_module(device).synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def noisy_llr(code, frames, device, channel=None):
    channel = channel or tp.BPSKAWGN(SIGMA)
    return channel.llr(channel(code(torch.randint(2, (frames, code.k), device=device))))


def jobs(device):
    """Name → (call, frames in it, AFF3CT 3.0.2's noise units, Sionna's call and frames)."""
    code = tp.polar_code(N, N // 2, method="5g").to(device)
    lattice = tp.load_lattice("paper-1024").to(device)
    llr, sigma = noisy_llr(code, FRAMES, device), lattice.design_sigma
    y, multistage = tp.AWGN(sigma)(x := lattice.sample(FRAMES)), tp.MultistageDecoder(lattice)
    steps = (4 * llr).round().clamp(-127, 127).to(torch.int8)
    faded = tp.RayleighFading(0.02).transmit(x)
    carrying = tp.MultistageDecoder(lattice, list_size=32, carried=32)
    soft = tp.SoftMultistageDecoder(lattice, list_size=8)
    sc, bicm = tp.SCDecoder(code), tp.BICM(code, tp.QAM(16))
    peers = {}
    if importlib.util.find_spec("sionna"):
        from sionna.phy.fec.polar import PolarSCDecoder, PolarSCLDecoder

        frozen, where = (
            code.frozen_positions.cpu().numpy(),
            {"device": "cpu" if device == "cpu" else "cuda:0"},
        )
        peers["sc"] = functools.partial(PolarSCDecoder(frozen, N, **where), -llr), FRAMES
        peers["list"] = functools.partial(PolarSCLDecoder(frozen, N, list_size=8, **where), -llr[:64]), 64

    def decode(decoder, frames=FRAMES, llr=llr):
        return functools.partial(decoder, llr[:frames]), frames

    def forward_and_back(loss, frames=1024):
        received = y[:frames].clone().requires_grad_()
        return lambda: torch.autograd.grad(loss(received, x[:frames]).sum(), received), frames

    def loop(source, decoder, **point):
        limits = {"max_frames": 24 * FRAMES, "max_errors": None, "progress": False}
        return functools.partial(tp.simulate, source, decoder, **point, **limits), 24 * FRAMES

    return {
        "SC, min-sum": (*decode(tp.SCDecoder(code)), 0.247, None),
        "SC, 512 frames a call": (*decode(tp.SCDecoder(code), 512), None, None),
        "SC, 64 frames a call": (*decode(tp.SCDecoder(code), 64), 0.211, None),
        "SC, one frame a call": (*decode(tp.SCDecoder(code), 1), 0.86, None),
        "SC, int8": (*decode(tp.SCDecoder(code, fixed_point=8), llr=steps), 0.082, None),
        "SC, box-plus": (*decode(tp.SCDecoder(code, check_node="exact")), None, peers.get("sc")),
        "List of 2, min-sum": (*decode(tp.SCLDecoder(code, 2), 512), 6.3, None),
        "List of 8, min-sum": (*decode(tp.SCLDecoder(code, 8), 512), 33, None),
        "List of 8, quantised LLRs": (*decode(tp.SCLDecoder(code, 8), 512, llr.round()), None, None),
        "List of 8, BSC": (
            *decode(tp.SCLDecoder(code, 8), 512, noisy_llr(code, 512, device, tp.BSC(0.06))),
            None,
            None,
        ),
        "List of 8, BEC": (
            *decode(tp.SCLDecoder(code, 8), 512, noisy_llr(code, 512, device, tp.BEC(0.35))),
            None,
            None,
        ),
        "List of 8, box-plus": (
            *decode(tp.SCLDecoder(code, 8, check_node="exact"), 256),
            None,
            peers.get("list"),
        ),
        "List of 32, min-sum": (*decode(tp.SCLDecoder(code, 32), 256), 154, None),
        "List of 128, min-sum": (*decode(tp.SCLDecoder(code, 128), 64), 754, None),
        "`SCLDecoder.soft`, list of 8": (*decode(tp.SCLDecoder(code, 8).soft, 256), None, None),
        "BP, min-sum, 20 iterations": (*decode(tp.BPDecoder(code, check_node="minsum"), 512), None, None),
        "BP, box-plus, 20 iterations": (*decode(tp.BPDecoder(code), 128), None, None),
        "BP, box-plus, 40 iterations": (*decode(tp.BPDecoder(code, 40), 128), None, None),
        "Simulating the code": (*loop(code, sc, noise=SIGMA), None, None),
        "Simulating it on the BSC": (*loop(code, sc, channel=tp.BSC, noise=0.05), None, None),
        "Simulating it on the BEC": (*loop(code, sc, channel=tp.BEC, noise=0.33), None, None),
        "Simulating it on the mod-2 channel": (*loop(code, sc, channel=tp.Mod2AWGN, noise=0.28), None, None),
        "Simulating it with BICM on 16-QAM": (*loop(bicm, tp.decoder_for(bicm), snr_db=9), None, None),
        "Decoding the paper's lattice": (functools.partial(multistage, y, sigma), FRAMES, None, None),
        "The same with a σ for each coordinate": (functools.partial(multistage, *faded), FRAMES, None, None),
        "The same with `LaplaceDemapper`": (
            functools.partial(tp.MultistageDecoder(lattice, demapper=tp.LaplaceDemapper()), y, sigma),
            FRAMES,
            None,
            None,
        ),
        "The same with a list of 32, all carried": (
            functools.partial(carrying, y[:128], sigma),
            128,
            None,
            None,
        ),
        "Simulating the paper's lattice": (*loop(lattice, multistage, noise=sigma), None, None),
        "Simulating it under fading": (
            *loop(lattice, multistage, channel=tp.RayleighFading, noise=0.02),
            None,
            None,
        ),
        "Its soft list of 8, forward and back": (
            *forward_and_back(lambda y, x: (soft(y, sigma) - x).square()),
            None,
            None,
        ),
        "Its `cross_entropy`, forward and back": (
            *forward_and_back(lambda y, x: soft.cross_entropy(y, sigma, x)),
            None,
            None,
        ),
    }


def main_table(device):
    """A shared host's speed drifts, so every job and the unit are timed in each of several rounds."""
    noise, work, least = torch.empty(FRAMES, N, device=device), jobs(device), {}

    gains = {name: [] for name in work}

    def time_it(key, job, frames, threads=1):
        torch.set_num_threads(threads)
        cost = seconds(job, device, 0.15) / frames
        torch.set_num_threads(1)
        least[key] = min(least.get(key, math.inf), cost)
        return cost

    for turn in range(ROUNDS):
        for name, (job, frames, _, peer) in work.items():
            time_it("unit", noise.normal_, FRAMES)
            gains[name].append(time_it(name, job, frames) / time_it((name, 2), job, frames, threads=2))
            if peer and turn % 4 == 0:
                time_it((name, "sionna"), *peer)
    unit, rows = least["unit"], []
    for name, (_, _, aff3ct, peer) in work.items():
        cost, sionna = least[name], f"{least[name, 'sionna'] / unit:,.0f}" if peer else ""
        gain = f"{statistics.median(gains[name]):.2f}×"
        rows.append([name, f"{1 / cost:,.0f}", f"{cost / unit:.3g}", aff3ct or "", sionna, gain])
    print(f"One noise unit is {unit * 1e6:.2f} µs a frame, on {device} with torch {torch.__version__}.\n")
    table(["Job", "Frames/s", "Noise units", "AFF3CT", "Sionna", "Two threads"], rows)


def long_lists(device):
    """The cost of each path, which stays level where the cost is linear in the list size."""
    code, lattice = (
        tp.polar_code(N, N // 2, method="5g").to(device),
        tp.load_lattice("record-1024-v2").to(device),
    )
    llr, sigma = noisy_llr(code, 64, device), lattice.design_sigma
    y = tp.AWGN(sigma)(lattice.sample(64))
    unit = seconds(torch.empty(FRAMES, N, device=device).normal_, device) / FRAMES
    for size in 128, 512, 2048, 8192, 16384:
        frames = max(4, 8192 // size)
        binary, multistage = (
            tp.SCLDecoder(code, size),
            tp.MultistageDecoder(lattice, list_size=size, carried=max(16, size // 16)),
        )
        calls = functools.partial(binary, llr[:frames]), functools.partial(multistage, y[:frames], sigma)
        yield f"{size:,}", *(f"{seconds(call, device) / (frames * size * unit):.2f}" for call in calls)


CHILD = """
import re, resource, time, torch, torchpolar as tp
torch.set_num_threads(1)
{before}
start = time.perf_counter()
{last}
print(time.perf_counter() - start)
try:  # Linux hands ru_maxrss down from the parent, but keeps this process's own mark too
    print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 2**10)
except OSError:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""


def in_new_process(statements, **environment):
    """The seconds that the last statement takes after the others, and the process's peak memory in MiB."""
    program = CHILD.format(before="\n".join(statements[:-1]), last=statements[-1])
    return map(
        float, subprocess.check_output([sys.executable, "-c", program], env=os.environ | environment).split()
    )


def other_figures(device):
    code = tp.load_code("benchmark-bch-63-45").to(device)
    channel = tp.BPSKAWGN(0.528)  # Eb/N0 = 4 dB
    llr = channel.llr(channel(code(torch.randint(2, (1024, code.k), device=device))))
    for name, decoder in ("OSD of order 2", tp.OSDecoder(code)), ("Tanner BP", tp.TannerDecoder(code)):
        rate = len(llr) / seconds(functools.partial(decoder, llr), device)
        yield f"{name} on BCH(63, 45) at 4 dB", f"{rate:,.0f} frames/s"

    per_step = []
    for n in N, 2**16:
        code = tp.polar_code(n, n // 2, tp.BPSKAWGN(SIGMA), method="gaussian").to(device)
        llr = noisy_llr(code, 4 * FRAMES * N // n, device)
        per_step.append(
            seconds(functools.partial(tp.SCDecoder(code), llr), device) / llr.numel() / math.log2(n)
        )
    yield "SC time over n log n, n=65,536 over n=1024", f"{per_step[1] / per_step[0]:.2f}×"

    load = ["lattice = tp.load_lattice('paper-1024')", "decoder = tp.MultistageDecoder(lattice)"]
    took, _ = in_new_process([*load, "decoder(torch.zeros(1024), 0.35)"])
    yield "The first decode, kernels cached", f"{took:.2f} s"
    for name, size in ("SC", 1), ("list", 8):
        with tempfile.TemporaryDirectory() as folder:
            build = f"decoder = tp.SCLDecoder(tp.PolarCode(1024, range(512, 1024)), {size})"
            took, _ = in_new_process([build, "decoder(torch.zeros(16, 1024))"], NUMBA_CACHE_DIR=folder)
        yield f"The first {name} decode, which compiles", f"{took:.1f} s"
    construct = "tp.polar_lattice(1024, (225, 922), 0.3488)"
    _, (took, _) = in_new_process([construct]), in_new_process([construct])
    yield "Constructing the paper's lattice in a new process", f"{took:.2f} s"
    for frames in 10**5, 3 * 10**6:
        _, peak = in_new_process(
            [*load, f"tp.simulate(lattice, decoder, vnr_db=1, max_frames={frames}, max_errors=None)"]
        )
        yield f"Peak memory, simulating {frames:,} frames", f"{peak:.0f} MiB"
    long = "tp.MultistageDecoder(big := tp.polar_lattice(2**20, (450_000, 1_015_000), 0.3488))"
    took, peak = in_new_process([f"assert torch.equal({long}(tp.AWGN(0.33)(x := big.sample(16)), 0.33), x)"])
    yield "Constructing a lattice of n=2^20 and decoding 16 frames", f"{took:.0f} s, {peak:,.0f} MiB"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--avx2", action="store_true")
    arguments = parser.parse_args()
    if arguments.avx2 and not AVX2.items() <= os.environ.items():  # Numba has read its settings by now
        sys.exit(subprocess.call([sys.executable, *sys.argv], env=os.environ | AVX2))
    torch.manual_seed(0)
    main_table(arguments.device)
    if not arguments.quick:
        table(["List size", "The code", "`record-1024-v2`"], long_lists(arguments.device))
        table(["Measure", "Result"], other_figures(arguments.device))
