"""Error rates below the reach of plain simulation, by sequential Monte Carlo over the noise."""
