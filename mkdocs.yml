site_name: gaugeopt
site_description: Certified low-rank and sparse optimisation for CVXPY
strict: true
use_directory_urls: false  # Links then also work when the site is opened from the disk.

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Web fonts would come from another host.
  icon:
    logo: material/rhombus-outline
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight

extra:
  polyfills:
    - iframe-worker.js  # The offline plugin would otherwise fetch it from another host.

extra_css:
  - style.css

markdown_extensions:
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - offline  # Search then also works when the site is opened from the disk.
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            line_length: 80
            preload_modules: [reductions]
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true

nav:
  - Tutorial: index.md
  - Recipes:
      - Ratings: recipes/ratings.md
      - Panel data with fixed effects: recipes/panel.md
      - Background removal: recipes/background.md
      - Your own atoms: recipes/atoms.md
      - Solving an SDPA file: recipes/sdpa.md
  - Guide:
      - Writing models:
          - modelling.md
          - sparsity.md
          - semidefinite.md
          - complex.md
          - hankel.md
          - multiview.md
      - Data and results:
          - data.md
          - estimators.md
          - paths.md
          - saving.md
          - sdpa.md
          - dask.md
  - How it works:
      - certificates.md
      - dispatch.md
      - algorithms.md
      - spectral.md
      - performance.md
      - architecture.md
  - Reference:
      - Overview: reference.md
      - API:
          - api/solving.md
          - api/results.md
          - api/atoms.md
          - api/data.md
          - api/graphs.md
          - api/estimators.md
          - api/plots.md
          - api/distributed.md
  - Glossary: glossary.md
