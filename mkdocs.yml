site_name: cgfilter
site_dir: build/site
use_directory_urls: false # so that the site opens from disk
exclude_docs: "*.py"
hooks: [docs/hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences, { toc: { permalink: true, toc_depth: 2 } }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            members_order: source
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            filters: ["!^_"]

nav:
  - index.md
  - Tutorials: [] # the notebooks, in order; docs/hooks.py fills this in
  - The paper's flow:
      - method.md
      - filters.md
      - paper.md
      - model-output.md
  - Your own model:
      - layered.md
      - ensemble.md
      - extending.md
      - fitting.md
  - Real buoys:
      - drifters.md
      - depth.md
      - files.md
  - Reference:
      - configuration.md
      - runs.md
      - performance.md
      - architecture.md
  - API reference:
      - api.md
      - api/filters.md
      - api/models.md
      - api/flows.md
      - api/data.md
      - api/extending.md
