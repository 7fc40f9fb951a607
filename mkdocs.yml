site_name: fjlt-torch
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: "*.py"

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            preload_modules: [fjlt_kernels]
            inherited_members: true
            filters: ["!^_", "!^extra_repr$", "!^named_modules$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_bases: false
            show_source: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }

nav:
  - Home: index.md
  - Getting started: getting-started.md
  - User guide:
      - choosing.md
      - search.md
      - how-search-works.md
      - slow-search.md
      - large-data.md
      - projections.md
      - pipelines.md
      - gpu.md
      - distributed.md
      - integrations.md
      - applications.md
      - papers.md
  - How-to guides:
      - how-to/retrieval.md
      - how-to/late-interaction.md
      - how-to/point-clouds.md
      - how-to/deduplication.md
      - how-to/hard-negatives.md
      - how-to/attribution.md
      - how-to/quantising.md
      - how-to/umap.md
  - Reference:
      - API:
          - Overview: api.md
          - api/search.md
          - api/projections.md
          - api/algorithms.md
          - api/papers.md
          - api/tools.md
      - guarantees.md
      - limits.md
      - benchmarks.md
      - releases.md
  - For contributors:
      - contributing/architecture.md
      - contributing/search-bounds.md
      - contributing/papers.md
      - contributing/gpu-kernels.md
      - contributing/emulator.md
      - contributing/on-a-card.md
      - contributing/format.md
