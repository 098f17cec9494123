site_name: torchkn
site_description: N-gram language models as PyTorch tensors
use_directory_urls: false  # so that the built pages can be opened from the disk
theme:
  name: readthedocs
  navigation_depth: 3
hooks:
  - scripts/site_hooks.py  # makes the navigation from the README's table of pages
watch:
  - torchkn
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions:
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub
  - pymdownx.highlight:
      use_pygments: false
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/site_docstrings.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_", "^__call__$"]
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_bases: false
            show_source: false
