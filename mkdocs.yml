site_name: flair-dask
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Home: index.md
  - Using it:
      - tutorial.md
      - inputs.md
      - formulas.md
      - designs.md
      - priors.md
      - discoveries.md
      - abundance.md
      - prediction.md
      - diversity.md
      - checking.md
      - figures.md
      - other-tools.md
  - Evidence: [method.md, accuracy.md, performance.md]
  - Clusters: [clusters.md, sizing.md, slurm.md, kubernetes.md, object-stores.md]
  - Reference: [api.md, commands.md, stores.md, glossary.md, upgrading.md, citing.md, development.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
