site_name: jaxsample
theme: readthedocs
nav:
  - index.md
  - choosing.md
  - conventions.md
  - posteriors.md
  - boxes.md
  - chains.md
  - gibbs.md
  - random.md
  - statuses.md
  - transformations.md
  - exactness.md
  - migrating.md
  - ecosystem.md
  - benchmarks.md
  - architecture.md
  - reference.md
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            heading_level: 3
            docstring_options: {warnings: false}
