# `make docs` copies the pages, in the repository's layout, to build/pages. So one link serves both.
site_name: twopass
site_description: Out-of-sample backtests of conditional factor models on large stock panels
docs_dir: ../../build/pages
site_dir: ../../site
use_directory_urls: false
strict: true
hooks: [mathematics.py]
validation: { omitted_files: warn, anchors: warn, unrecognized_links: warn }

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../../framework, ../../strategies]
          options:
            heading_level: 2
            members_order: source
            show_source: false
            show_bases: true
            separate_signature: true
            filters: ["!^_", "!^model_"]
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }

nav:
  - twopass: README.md
  - Tutorial: docs/tutorial.md
  - Tasks:
      - Choose a strategy: docs/choosing.md
      - Write a strategy: docs/strategies.md
      - Write a score: docs/scores.md
      - Tune a strategy: docs/tuning.md
      - Read curves and pairs: docs/additive.md
      - Trade on the forecasts: docs/trading.md
      - Use machine learning: docs/machine-learning.md
      - Score outside forecasts: docs/outside-forecasts.md
      - Run a wide panel: docs/wide-panels.md
      - Run on a cluster: docs/clusters.md
      - Put results in a paper: docs/paper.md
  - Data:
      - Where to get data: README_data.md
      - Daily prices: docs/prices.md
      - Members and accounts: docs/members-and-accounts.md
      - Recipes: docs/recipes.md
      - Files: docs/files.md
  - Results:
      - Campaigns: docs/campaigns.md
      - The verdict: docs/verdicts.md
      - Scores and files of a run: docs/results.md
  - Methods:
      - The two-pass regression: docs/method.md
      - The other estimators: docs/estimators.md
      - Diagnostics: docs/diagnostics.md
      - Replication: docs/replication.md
  - Reference:
      - Glossary: docs/glossary.md
      - Commands and names: docs/reference.md
      - Python interface: docs/site/api.md
      - The contract of a strategy: docs/contract.md
      - Storage: docs/storage.md
      - Performance: docs/performance.md
      - Architecture: docs/architecture.md
      - Changes: CHANGELOG.md
