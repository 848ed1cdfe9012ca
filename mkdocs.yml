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
  - Start:
      - Tutorial: tutorial.md
      - python.md
      - notebook.md
      - pitfalls.md
      - upgrading.md
  - Look up:
      - commands.md
      - config.md
      - reference.md
      - glossary.md
  - Studies:
      - experiments.md
      - sweeps.md
      - budget.md
      - tuning.md
      - design.md
      - export.md
      - calibration.md
  - Physics:
      - model.md
      - theory.md
      - The paper: paper.md
      - protocol.md
      - Codes and errors: codes.md
      - platforms.md
      - devices.md
      - results.md
  - Development:
      - performance.md
      - architecture.md
      - contributing.md
