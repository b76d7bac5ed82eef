site_name: jdpp
site_description: Determinantal point processes in JAX
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/_site/hooks.py]
watch: [README.md, jdpp]

theme:
  name: material
  font: false  # The site loads nothing from the network.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette: {primary: white, accent: red}
extra_css: [_site/style.css]

markdown_extensions:
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # The same anchors as on GitHub.
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-.,:()]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_site/docstrings.py]
            docstring_options:
              {returns_multiple_items: false, returns_named_value: false, warn_missing_types: false}
            docstring_section_style: list
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# The hooks make the home page from the README, and add the reference.
nav:
  - Home: index.md
  - tutorial.md
  - Guides:
      - select.md
      - training.md
      - estimation.md
      - ensembles.md
      - point-cloud.md
      - baskets.md
      - point-patterns.md
      - simulation.md
      - large.md
      - sharding.md
  - Topics:
      - representations.md
      - sampling.md
      - jit.md
      - precision.md
      - flat-limits.md
      - nonsymmetric.md
      - learning.md
      - continuous.md
      - files.md
      - glossary.md
  - Papers:
      - papers.md
      - papers/extended.md
      - papers/thinning.md
      - papers/flat.md
      - papers/nonsymmetric.md
      - papers/continuous.md
  - Other libraries:
      - dppy.md
      - spatstat.md
  - Reference:
      - reference.md
  - About:
      - promises.md
      - CHANGELOG.md
      - benchmarks.md
      - architecture.md
      - contributing.md
