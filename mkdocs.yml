site_name: smile_pyro
site_description: One space and synonym clusters for clinical codes
use_directory_urls: false  # so that site/index.html opens from the disk

nav:
  - Overview: index.md
  - Tutorials:
      - tutorials/posterior.md
      - tutorials/variant.md
      - tutorials/sites.md
      - tutorials/vocabulary.md
  - How to:
      - data.md
      - results.md
      - review.md
      - sites.md
      - variants.md
      - diagnostics.md
      - evaluation.md
      - scale.md
  - Models:
      - model.md
      - uncertainty.md
      - matcher.md
      - names.md
  - Measurements:
      - benchmarks.md
      - claims.md
  - api.md
  - contributing.md

validation:  # `--strict` makes each of these an error
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-chtml.js

plugins:
  - search
  - mkdocstrings:
      custom_templates: docs/.templates
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}  # several arguments may share one entry
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
