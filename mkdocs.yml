# `mkdocs serve` shows the manual as a site. docs/tools/hooks.py adds the README as its home, the
# notebooks and the docstrings, and takes the navigation from the README's tables of pages.
site_name: ebtjax
site_description: Physiologically structured population models by the Escalator Boxcar Train
use_directory_urls: false # so that the built site can be opened without a server
exclude_docs: |
  *.py
  __pycache__/
extra_css: [tools/site.css]
hooks: [docs/tools/hooks.py]
watch: [README.md, notebooks, ebtjax]
validation:
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false # fetches nothing from other sites
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
