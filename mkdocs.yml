site_name: gpgsim
site_dir: out/manual
strict: true
use_directory_urls: false
hooks: [scripts/manual.py]
watch: [gpg, README.md, CONTRIBUTING.md]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [manual.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members: false
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            separate_signature: true
            docstring_section_style: list
            # The signatures are checked by mypy, and shown by an editor.
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}

nav:
  - Overview: index.md
  - Getting started:
      - Tutorial: tutorial.md
      - python.md
      - notebook.md
      - pitfalls.md
  - How to:
      - Start from a data sheet: platforms.md
      - Find what limits a device: budget.md
      - Sweep parameters: sweeps.md
      - Design a device: design.md
      - Tune the pulses: tuning.md
      - Export the pulses: export.md
      - Calibrate a device: calibration.md
      - Run other experiments: experiments.md
      - Use other codes and errors: codes.md
  - Background:
      - The paper: paper.md
      - protocol.md
      - model.md
      - theory.md
      - devices.md
      - results.md
      - performance.md
  - Reference:
      - commands.md
      - config.md
      - reference.md
      - glossary.md
      - upgrading.md
  - For maintainers:
      - architecture.md
      - contributing.md
