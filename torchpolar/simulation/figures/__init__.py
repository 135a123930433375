"""What a paper needs of results: image files, LaTeX, pgfplots, and published curves to compare with."""
