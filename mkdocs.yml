site_name: jaxfcf
site_description: Effects of a continuous treatment in panels driven by latent factors
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
nav:
  - Home: index.md
  - Learning:
      - start.md
      - estimators.md
      - choosing.md
      - limits.md
  - Doing:
      - models.md
      - groups.md
      - units.md
      - responses.md
      - arrays.md
      - policies.md
      - studies.md
      - checkpoints.md
      - gpu.md
  - Reference:
      - glossary.md
      - data.md
      - tables.md
      - command-line.md
      - diagnostics.md
      - The method:
          - method.md
          - kernels.md
          - factors.md
          - bases.md
          - lasso.md
      - The code:
          - architecture.md
          - extending.md
          - extending-variance.md
      - API:
          - reference/index.md
          - reference/tables.md
          - reference/arrays.md
          - reference/settings.md
          - reference/studies.md
      - upgrading.md
      - bibliography.md
  - Evidence:
      - evidence-estimators.md
      - coverage.md
      - replication.md
      - speed.md
