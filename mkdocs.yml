site_name: mdtorch
site_dir: outputs/site
use_directory_urls: false  # The site then opens from disk, with no server.
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from the network.
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options: {warnings: false}
            docstring_section_style: list
nav:
  - Home: index.md
  - guide.md
  - examples.md
  - Your model: [problems.md, terms.md, stopping.md, dates.md, games.md, equilibria.md]
  - Solving it: [solvers.md, results.md, evaluation.md, extending.md]
  - Runs: [configuration.md, clusters.md, formats.md]
  - Background: [method.md, paper.md, benchmarks.md, limits.md]
  - reference.md
  - changelog.md
