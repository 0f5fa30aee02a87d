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
            filters: # as in base/completion.py
              - "!^_"
              - "!^(arviz_groups|design|fitted_means|latent_draws|mean_shifts|has_model_priors|label_parameters|mean_link|problem|problem_for)$"
              - "!^(has_draws|relative_ess|reported|solution|space|uncertainty|values)$"
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
hooks:
  - manual/examples.py
  - manual/notebook_pages.py
  - manual/dialect.py
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
validation:
  anchors: warn
extra_css: [tables.css]
nav:
  - Getting started: index.md
  - Tutorials:
      - About the notebooks: notebooks.md
      - A first analysis: notebooks/01-first-analysis.md
      - Kenward's cattle: notebooks/02-cattle.md
      - MAP against MCMC: notebooks/03-map-against-mcmc.md
      - Predictive checks: notebooks/04-predictive-checks.md
      - A 100-km race: notebooks/05-race.md
      - A trial with dropout: notebooks/06-trial-with-dropout.md
      - Your own PyMC model: notebooks/07-extending.md
      - A random slope: notebooks/08-random-slope.md
      - Curves and outliers: notebooks/09-curves-and-outliers.md
      - A diary: notebooks/10-diary.md
      - Yes or no, grades and counts: notebooks/11-yes-no-and-counts.md
  - How to:
      - Read a file: reading.md
      - Choose a covariance: choosing.md
      - Add random effects: random-effects.md
      - Fit curves, heavy tails and several responses: curves.md
      - Give subjects their own curves and variances: own-parameters.md
      - Model yes/no, grades, counts and limits: other-responses.md
      - Set priors: priors.md
      - Check a model: checking.md
      - Compare models: comparing.md
      - Compare groups: effects.md
      - Predict: prediction.md
      - Analyse a trial with dropout: trials.md
      - Test hypotheses: classical.md
      - Work in PyMC and ArviZ: extending.md
      - Save a fit: saving.md
      - Use the command line: command-line.md
  - Explanation:
      - Reading a regressogram: regressogram.md
      - The model and missed visits: model.md
      - Architecture: architecture.md
  - Reference:
      - Structures: structures.md
      - Coming from other software: coming-from.md
      - Data sets: datasets.md
      - What goes together: together.md
      - Troubleshooting and limits: troubleshooting.md
      - Upgrading: upgrading.md
      - Validation: validation.md
      - Benchmarks: benchmarks.md
      - API: api.md
