site_name: torchpolar
site_description: Polar codes and polar lattices as PyTorch modules
site_dir: build/site
use_directory_urls: false
strict: true

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/polar-lattices.md
      - tutorials/first-lattice.ipynb
      - tutorials/train-through-decoder.ipynb
      - tutorials/own-decoder.ipynb
  - How-to:
      - how-to/simulating.md
      - how-to/long-runs.md
      - how-to/rare-errors.md
      - how-to/figures.md
      - how-to/designing.md
      - how-to/lists.md
      - how-to/any-lattice.md
      - how-to/codes.md
      - how-to/baselines.md
      - how-to/trained-decoders.md
      - how-to/learned-decoders.md
      - how-to/gradients.md
      - how-to/unknown-channels.md
      - how-to/channels.md
      - how-to/bounds.md
      - how-to/compressing.md
      - how-to/quantising.md
      - how-to/shaping.md
      - how-to/modulation.md
      - how-to/own-experiments.md
      - how-to/cluster.md
      - how-to/gpu.md
  - Results:
      - results/lattices.md
      - results/binary-codes.md
      - results/checks.md
      - results/learned-decoders.md
      - results/rare-errors.md
      - results/shaping.md
      - results/speed.md
  - Reference:
      - conventions.md
      - reference/file-formats.md
      - reference/design-methods.md
      - reference/codes-and-decoders.md
      - reference/spectra.md
      - reference/rare-errors.md
      - reference/tasks.md
      - reference/training.md
      - reference/gpu-kernels.md
      - architecture.md
      - changelog.md
      - API:
          - reference/api.md
          - reference/api/codes.md
          - reference/api/lattice.md
          - reference/api/design.md
          - reference/api/channels.md
          - reference/api/decoders.md
          - reference/api/modulation.md
          - reference/api/shaping.md
          - reference/api/simulation.md
          - reference/api/learning.md
          - reference/api/theory.md
          - reference/api/commands.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The site loads nothing from the internet.
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site.css]

plugins:
  - search:
      separator: '[\s\-.,()]+'
hooks: [.ci/mkdocs_hooks.py]

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 2
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # GitHub's anchors
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
