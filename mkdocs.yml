site_name: unfolded
theme:
  name: material
  font: false
hooks: [docs/hooks/home.py, docs/hooks/tutorial.py, docs/hooks/equations.py]
exclude_docs: hooks/
extra_css: [style.css]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            filters: ["!^_"]
nav:
  - Home: index.md
  - Learn: [tutorial.md, concepts.md]
  - Use: [training.md, evaluation.md, figures.md, channels.md, python.md, sionna.md, estimation.md]
  - Detectors: [models.md, networks.md, recorded-data.md, adaptive.md, paper.md, soft-output.md]
  - Deploy: [table-format.md, kernel.md, bit-true.md]
  - Measurements: [results.md, performance.md]
  - reference.md
  - Contribute: [architecture.md, development.md]
