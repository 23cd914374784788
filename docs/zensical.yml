# Paths are from the project's root, where `make docs` copies this file.
site_name: jaxfrac
use_directory_urls: false
exclude_docs: |
  zensical.yml
  mathml.py
  sources.py
  __pycache__/
theme:
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
nav:
  - index.md
  - Learning:
      [tutorial.md, problems.md, operators.md, two_sided.md, events.md, fields.md, methods.md,
       steps.md, signals.md, stepping.md, fitting.md, studies.md, jax.md]
  - Examples: [gallery.md, recipes.md]
  - Reference: [interface.md, limits.md, benchmarks.md, migrating.md]
  - Internals: [collocation.md, splines.md, transforms.md, code.md]
markdown_extensions:
  - tables
  - md_in_html
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: { check_paths: true }
  - pymdownx.arithmatex: { generic: true }
  - mathml
  - sources
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
