site_name: gaiacal
site_description: Calibrate Gaia's astrometric focal plane, and locate stars with it
strict: true
use_directory_urls: false
theme:
  variant: classic
  font: false
  features: [navigation.sections, content.code.copy, toc.follow]
extra_css: [site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["scripts/site_markdown.py:Signatures"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]
            show_bases: false
            heading_level: 3
            members_order: source
            docstring_section_style: list
            docstring_options: {warnings: false, returns_multiple_items: false, returns_named_value: false}
markdown_extensions: ["site_markdown:Site", abbr, pymdownx.highlight, pymdownx.superfences, {toc: {permalink: true}}]
validation: {anchors: warn, omitted_files: warn}
nav:
  - Start: [index.md, tutorial.md, by-hand.md, dr4.md, companions.md]
  - Guides:
      [templates.md, monitoring.md, bank.md, coverage.md, variables.md, bright.md, doubles.md, images.md, extending.md]
  - How it works: [method.md, architecture.md]
  - Results: [accuracy.md, real-data.md, performance.md, paper.md]
  - Reference: [conventions.md, files.md, bank-format.md, api.md]
