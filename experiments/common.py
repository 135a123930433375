"""What the experiments share: where their output goes, and how it is printed."""

import json
from pathlib import Path

RESULTS = Path(__file__).parent / "results"
FIGURES = Path(__file__).parents[1] / "docs" / "figures"


def kept(file, key, measure):
    """``measure()``, which runs only if this JSON file of results lacks the key."""
    path = RESULTS / file
    results = json.loads(path.read_text("utf-8")) if path.exists() else {}
    if key not in results:
        results[key] = measure()
        lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in results.items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    return results[key]


def table(header, rows):
    """Print a Markdown table, each row as soon as it is ready."""
    print("|", " | ".join(header), "|")
    print("|", " | ".join(["---"] * len(header)), "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def rate(value):
    """An error rate as the docs write it: 1.2e-5."""
    return f"{value:.1e}".replace("e-0", "e-")


def counts(result):
    """The cells "errors / frames" and "rate (95% interval)" of a simulated point."""
    low, high = result.interval
    estimate = (
        f"{rate(result.error_rate)} ({rate(low)} to {rate(high)})" if result.errors else f"< {rate(high)}"
    )
    return f"{result.errors:,} / {result.frames:,}", estimate


def estimate(result):
    """The cell "rate (95% interval)" of a point from ``simulate_rare``."""
    low, high = result.interval
    return (
        f"{rate(result.error_rate)} ({f'{rate(low)} to {rate(high)}' if result.reliable else 'not reliable'})"
    )
