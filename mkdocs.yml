site_name: robustcvx
site_description: Robust estimation with proof that the answer is optimal
copyright: MIT licence, the robustcvx developers
strict: true
use_directory_urls: false  # so that the site also opens from disk
exclude_docs: hooks.py
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [assets/manual.css]
extra:
  polyfills: [assets/iframe-worker.js]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 2}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {default_lang: python}
  - pymdownx.superfences

plugins:
  - search
  - offline  # search that works from disk
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start here:
      - index.md
      - problems.md
  - Tutorials:
      - tutorial-prototype.md
      - tutorial-crosscheck.md
      - tutorial-max-shift.md
  - How-to:
      - criteria.md
      - extending.md
      - high-breakdown.md
      - formulas.md
      - inference.md
      - plots.md
      - large-data.md
      - many.md
      - paths.md
      - tls.md
      - nonlinear.md
      - scikit-learn.md
      - command.md
      - surveying.md
      - deformation.md
      - alignment.md
      - gnss.md
      - trajectory.md
      - coming-from.md
  - Reference:
      - solvers.md
      - files.md
      - network-files.md
      - limits.md
      - benchmarks.md
      - API:
          - api.md
          - api/fitting.md
          - api/declarations.md
          - api/checking.md
          - api/results.md
          - api/solvers.md
          - api/estimators.md
          - api/report.md
          - api/survey.md
          - api/gnss.md
          - api/tables.md
  - Methods:
      - certificate.md
      - method-interior-point.md
      - method-aggregation.md
      - method-papers.md
      - code-map.md
      - bibliography.md
