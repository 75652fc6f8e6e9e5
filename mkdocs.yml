site_name: numpyro_tpsmooth
site_description: Hidden Markov models with penalised smooths and tensor-product interactions
use_directory_urls: false # so that the built pages can be read straight from the disk
exclude_docs: "*.py"

theme:
  name: readthedocs
  highlightjs: false # it would be fetched from the network

nav:
  - Home: index.md
  - Getting started:
      - A first analysis: first-analysis.md
      - Coming from R: from-r.md
  - Building a model:
      - Reading files: files.md
      - Tables and tracks: tables.md
      - Specifying a model: models.md
      - Formulas: formulas.md
      - Families: families.md
      - Ties between coefficients: ties.md
      - Irregular times: continuous-time.md
      - Multi-state models: multi-state.md
      - Semi-Markov models: semi-markov.md
      - Your own NumPyro model: numpyro.md
      - NumPyro's handlers and samplers: handlers.md
  - Using a fit:
      - Predictions and summaries: results.md
      - Questions to a fit: questions.md
      - Decoding, checking and forecasting: checking.md
      - Figures: figures.md
      - The posterior: posterior.md
      - Saving: saving.md
      - When a fit goes wrong: troubleshooting.md
  - Size and speed:
      - Large data: large-data.md
      - Limits: limits.md
      - Performance: performance.md
  - Background:
      - The method: method.md
      - The Hessian: hessian.md
      - Against the paper: paper.md
      - Glossary: glossary.md
      - Architecture: architecture.md
  - Reference: reference.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false # the types are in the signatures
            extensions: [docs/bound_methods.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
