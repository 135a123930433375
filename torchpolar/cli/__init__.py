"""The ``torchpolar`` command. Each subcommand is a module of this package with a ``main(argv)``."""

import importlib
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torchpolar._version import __version__
from torchpolar.cli.arguments import Parser

COMMANDS = {
    "design": "find the best lattice for a dimension and an error rate",
    "simulate": "measure error rates from a YAML config",
    "plot": "draw and overlay results files",
    "train": "train a learned decoder from a YAML config",
    "benchmark": "compare decoders with the published learned ones",
    "check": "test and time the kernels on a GPU or the CPU",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and give its exit status. Whatever goes wrong is reported in one line."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label or σ must not fail on a legacy console
    parser = Parser(
        "torchpolar",
        "Polar codes and polar lattices.",
        "commands:\n" + "\n".join(f"  {name:11}{summary}" for name, summary in COMMANDS.items()),
    )
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="add --help for its options")
    parser.add_argument("--version", action="version", version=__version__)
    try:
        with _terminating_as_interrupt(), warnings.catch_warnings():
            # An older Matplotlib calls pyparsing by deprecated names, which a user can do nothing about.
            warnings.filterwarnings("ignore", category=DeprecationWarning, module="matplotlib|pyparsing")
            warnings.showwarning = lambda message, *_: _report("warning", str(message))
            command = parser.parse_args(arguments[:1] or ["--help"]).command
            importlib.import_module(f"torchpolar.cli.{command}").main(arguments[1:])
    except KeyboardInterrupt as stop:
        print("torchpolar: interrupted", file=sys.stderr)
        return 128 + (signal.SIGTERM if stop.args == (signal.SIGTERM,) else signal.SIGINT)
    except SystemExit as leaving:
        if not isinstance(leaving.code, int | None):
            raise
        return leaving.code or 0
    except Exception as error:
        if os.environ.get("TORCHPOLAR_DEBUG"):
            raise
        _report("error", _explain(error))
        return 1
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error} (set TORCHPOLAR_DEBUG=1 for the traceback)"


def _report(kind: str, message: str) -> None:
    print(f"torchpolar: {kind}: {' '.join(map(str.strip, message.splitlines()))}", file=sys.stderr)


@contextmanager
def _terminating_as_interrupt() -> Iterator[None]:
    """Take SIGTERM, a batch system's notice, as Ctrl-C, so that counts are saved and printed."""

    def interrupt(number: int, frame: object) -> None:
        raise KeyboardInterrupt(number)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
