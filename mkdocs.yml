site_name: chlamydia-env
use_directory_urls: false  # so that the site also opens from disk
exclude_docs: |
  hooks.py
  __pycache__/
  paper/*.md
hooks: [docs/hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences, toc]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., baselines, agents]
          options:
            show_labels: false
            show_root_toc_entry: false
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            docstring_section_style: list
nav:
  - Home: index.md
  - Manual:
      - env.md
      - solver.md
      - evaluation.md
      - scoring.md
      - diagnosis.md
      - true-values.md
      - agents.md
      - experiments.md
      - suite.md
      - clients.md
      - jax.md
      - offline.md
      - risk.md
  - Figures:
      - results.md
      - paper.md
      - speed.md
      - related.md
  - Reference:
      - reference/env.md
      - reference/baselines.md
      - reference/agents.md
  - Development:
      - architecture.md
      - contributing.md
