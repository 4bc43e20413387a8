site_name: evidencecv
site_dir: build/site
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks:
  - docs/layout.py
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            filters: ["!^_"]
            inherited_members: true
            show_if_no_docstring: true
            members_order: source
nav:
  - README.md
  - Tutorials:
      - docs/tutorials/mixed-model.md
      - docs/tutorials/formula.md
      - docs/tutorials/spectral-line.md
      - docs/tutorials/dippers.md
      - docs/tutorials/variable-selection.md
  - Guides to models:
      - docs/usage.md
      - docs/diagnostics.md
      - docs/data.md
      - docs/pymc.md
      - docs/latents.md
      - docs/selection.md
  - Guides to conclusions:
      - docs/comparing.md
      - docs/priors.md
      - docs/hypotheses.md
      - docs/studies.md
  - Guides to long runs:
      - docs/storage.md
      - docs/clusters.md
      - docs/gpu.md
  - Reference:
      - docs/api.md
      - docs/method.md
      - docs/integrate.md
      - docs/models.md
      - models/data/README.md
      - CHANGELOG.md
  - Measurements:
      - docs/calibration.md
      - docs/performance.md
      - docs/paper.md
      - benchmarks/README.md
  - CONTRIBUTING.md
