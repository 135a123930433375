"""Monte Carlo error rates that resume, merge and scale out, and their plots."""

from torchpolar.simulation.figures.images import save_plot
from torchpolar.simulation.figures.literature import published, published_curves
from torchpolar.simulation.links import Link, Point
from torchpolar.simulation.plotting import plot
from torchpolar.simulation.rare.estimate import Estimate
from torchpolar.simulation.rare.sweep import simulate_rare
from torchpolar.simulation.results import Result, Results
from torchpolar.simulation.storage.merging import read_results
from torchpolar.simulation.sweep import simulate
from torchpolar.simulation.threshold import Threshold, find_threshold

__all__ = [
    "Estimate",
    "Link",
    "Point",
    "Result",
    "Results",
    "Threshold",
    "find_threshold",
    "plot",
    "published",
    "published_curves",
    "read_results",
    "save_plot",
    "simulate",
    "simulate_rare",
]
