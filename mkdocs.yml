site_name: daskdeconv
theme: readthedocs
markdown_extensions: [tables, toc]
exclude_docs: _hooks/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            # Types are in the signatures, and a step's parameters may be the keywords of its constructor.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            extensions: [docs/_hooks/settings_fields.py]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Overview: index.md
  - Using it:
      - getting-started.md
      - instruments.md
      - settings.md
      - results.md
      - studies.md
      - compounds.md
      - pipelines.md
      - smoothing.md
      - formats.md
      - sparse-data.md
  - Large runs:
      - clusters.md
      - object-stores.md
      - resuming.md
  - Reference:
      - command-line.md
      - api.md
      - store.md
      - method.md
      - performance.md
      - architecture.md
