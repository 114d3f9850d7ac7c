site_name: daskdeconv
theme: readthedocs
markdown_extensions: [tables, toc]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Overview: index.md
  - Using it:
      - getting-started.md
      - settings.md
      - results.md
      - pipelines.md
      - smoothing.md
      - formats.md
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
