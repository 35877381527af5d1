# `make docs` builds the manual as a site. docs/hooks.py brings in the pages outside docs/.
site_name: lgcpzoo
site_description: Bayesian spatial point-process models on JAX
site_dir: out/site
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
watch: [README.md, models, notebooks]
exclude_docs: |
  /*.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts would be requests to another site
  palette:
    primary: teal
  features: [content.code.copy, navigation.footer, navigation.top, search.highlight, toc.follow]
extra_css: [site.css]

markdown_extensions:
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 4

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            # Docstrings describe related arguments together, as in "x, y: ...".
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - recipes.md
  - gallery.md
  - Data:
      - files.md
      - coordinates.md
      - data.md
      - surveys.md
      - time.md
      - replicates.md
      - fieldwork.md
  - Fitting:
      - models.md
      - engines.md
      - writing-a-model.md
      - own-blocks.md
      - saving.md
      - parallel.md
      - command-line.md
  - Results:
      - results.md
      - risk.md
      - figures.md
      - reports.md
      - checking.md
  # The hook fills the next two sections.
  - Model cards: []
  - Notebooks: []
  - Reference:
      - api.md
      - from-r.md
      - limits.md
      - accuracy.md
      - performance.md
      - format.md
  - Project:
      - CHANGELOG.md
      - architecture.md
      - development.md
      - Licence: LICENSE.md
      - NOTICE.md
