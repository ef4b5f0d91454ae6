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
            separate_signature: true
            show_signature_annotations: true
            members_order: source
            filters: ["!^_"]
nav:
  - Home: index.md
  - The main job:
      [tutorial.md, concepts.md, training.md, evaluation.md, baselines.md, table-format.md, hardware.md, channels.md, figures.md, python.md, paper.md]
  - The adaptive receiver: [adaptive.md, sionna.md, estimation.md, kernel.md]
  - Your own detector: [models.md, networks.md, recorded-data.md]
  - Measurements: [results.md, performance.md]
  - platforms.md
  - Reference:
      - reference.md
      - reference-training.md
      - reference-evaluation.md
      - reference-files.md
      - reference-tables.md
      - reference-ps_admm.md
      - reference-fixed_point.md
      - reference-adaptive.md
      - reference-bit_true.md
      - reference-estimation.md
  - Contribute: [architecture.md, development.md]
