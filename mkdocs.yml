site_name: bayescov
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
extra_css: [tables.css]
nav:
  - Getting started: index.md
  - Modelling:
      - The model and missed visits: model.md
      - Structures: structures.md
      - Choosing a structure: choosing.md
      - Priors: priors.md
      - Extending: extending.md
  - After the fit:
      - Checking: checking.md
      - Comparing: comparing.md
      - Effects: effects.md
      - Prediction: prediction.md
      - Classical inference: classical.md
      - Saving: saving.md
  - Data:
      - Reading files: reading.md
      - Data sets: datasets.md
      - Command line and report: command-line.md
  - Help:
      - Notebooks: notebooks.md
      - Coming from R or SAS: coming-from.md
      - Troubleshooting and limits: troubleshooting.md
  - Reference:
      - Architecture: architecture.md
      - Validation: validation.md
      - Benchmarks: benchmarks.md
      - API: api.md
