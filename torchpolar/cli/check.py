"""``torchpolar check``: tests and times the kernels on this machine, and prints a report in Markdown."""

import platform
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import torch

from torchpolar._version import __version__
from torchpolar.cli import check_parts
from torchpolar.cli.arguments import Parser
from torchpolar.cli.check_parts import Line


def main(argv: Sequence[str]) -> None:
    parser = Parser(
        "torchpolar check",
        "Compare each kernel with its definition, count the noise's tails and time the decoders.\n"
        "It takes a few minutes, most of them to compile. The report can be pasted into a bug report.",
    )
    parser.add_argument("--device", help="cpu, cuda or such as cuda:1; by default cuda if there is one")
    parser.add_argument("--quick", action="store_true", help="only float32 min-sum, and fewer frames")
    arguments = parser.parse_args(argv)
    device, quick = _device(arguments.device), arguments.quick

    print(f"## torchpolar check on {device}\n", *(f"- {fact}" for fact in _machine(device)), sep="\n")
    speeds = [f"Frames/s on {name}" for name in dict.fromkeys([device.type, "cpu"])]
    failed = [
        *_table("Kernels against their definitions", ["Kernel"], check_parts.kernels(device, quick)),
        *_table("Noise", ["Beyond", "Seen", "99.99% range"], check_parts.noise_tails(device, quick)),
        *_table("Decoders", ["Decoder", *speeds, "Words that differ"], check_parts.decoders(device, quick)),
        *_table("Simulation", ["Seed 0 of", "Errors / frames", "Frames/s"], check_parts.simulations(device)),
    ]
    print(f"\n{len(failed)} failed: {'; '.join(failed)}" if failed else "\nAll checks passed.")
    raise SystemExit(bool(failed))


def _device(name: str | None) -> torch.device:
    device = None
    with suppress(RuntimeError):
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be 'cpu', 'cuda' or such as 'cuda:1', got {name!r}")
    if device.type == "cpu":
        return torch.device("cpu")
    if (device.index or 0) >= (count := torch.cuda.device_count()):
        raise ValueError(
            f"device is {name!r}, but PyTorch {torch.__version__} finds {count or 'no'} CUDA devices"
        )
    return torch.device("cuda", device.index or 0)


def _machine(device: torch.device) -> Iterator[str]:
    libraries = ", ".join(f"{name} {_version(name)}" for name in ("triton", "numba", "numpy"))
    yield f"torchpolar {__version__}, torch {torch.__version__}, {libraries}"  # torch's own names its build
    yield f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
    processor = platform.processor()
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t: ")
    yield f"{processor} ({torch.backends.cpu.get_cpu_capability()}), {torch.get_num_threads()} threads"
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        size = f"{gpu.multi_processor_count} multiprocessors, {gpu.total_memory / 2**30:.0f} GiB"
        yield f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {size}, CUDA {torch.version.cuda}"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _table(title: str, columns: list[str], lines: Iterable[Line]) -> Iterator[str]:
    """Print each line as soon as it has run, and yield the names of those that fail."""
    print(
        f"\n### {title}\n\n| {' | '.join(columns)} | Result |\n|{' --- |' * (len(columns) + 1)}", flush=True
    )
    for name, run in lines:
        try:
            cells, fault = run()
        except Exception as error:
            cells, fault = [""] * (len(columns) - 1), f"{type(error).__name__}: {error}"
        result = f"**FAILED**: {' '.join(fault.replace('|', '/').split()):.400}" if fault else "ok"
        print("|", " | ".join([name, *cells, result]), "|", flush=True)
        yield from [name] * bool(fault)
