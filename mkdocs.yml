site_name: npc-dask
site_description: How many principal components are real?
strict: true
exclude_docs: |
  *.py
  __pycache__/

nav:
  - Home: index.md
  - Tutorials:
      - A cohort: tutorials/cohort.md
      - Single cells: tutorials/cells.md
      - A recording: tutorials/recording.md
      - A climate field: tutorials/climate.md
  - The answer:
      - Which count to use: choosing.md
      - Results: results.md
      - Glossary: glossary.md
  - Your data:
      - Inputs: inputs.md
      - Genotypes: genotypes.md
      - Tables: tables.md
      - Images: images.md
      - Arrays and fields: arrays.md
      - Missing values: missing.md
      - Remote data: remote.md
  - Large jobs:
      - Many samples: many-samples.md
      - Performance: performance.md
      - Clusters: clusters.md
      - Systems: systems.md
  - The statistics:
      - Method: method.md
      - Model: model.md
      - Accuracy: accuracy.md
      - Real data sets: data.md
  - Reference: reference.md
  - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # web fonts would need a network
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]

extra_css: [site.css]
extra:
  # Written by site_hooks.py. With this name, the offline plugin links to no script on a CDN.
  polyfills: [search/instead-of-iframe-worker.js]

hooks: [docs/site_hooks.py]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/with_options.py]
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
