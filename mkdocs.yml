site_name: qjax
site_dir: build/site
strict: true
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            extensions: [docs/_docstrings.py]
            docstring_section_style: list
            # Docstrings describe related arguments together, as in "low, high: ...".
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
nav:
  - index.md
  - Models:
      - networks.md
      - waits.md
      - loss.md
      - loss-design.md
      - polling.md
      - psa.md
      - control.md
      - control-online.md
      - markov.md
      - large-models.md
  - Files:
      - model-files.md
      - loss-files.md
      - polling-files.md
      - control-files.md
      - markov-files.md
  - Tasks:
      - commands.md
      - sizing.md
      - optimization.md
      - fitting.md
      - sweeps-and-reports.md
  - Trust:
      - checking.md
      - your-own-claim.md
      - claims.md
      - accuracy.md
      - performance.md
      - comparison.md
  - architecture.md
  - api.md
