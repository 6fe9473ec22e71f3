site_name: sionna_otfs
site_dir: build/manual
use_directory_urls: false  # the pages then open from the disk, with no server
strict: true
exclude_docs: /tools/
not_in_nav: /source/
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

nav:
  - Tutorial: index.md
  - How to:
      - schemes.md
      - scenarios.md
      - sweeps.md
      - paper.md
      - layers.md
      - keras.md
      - waveforms.md
      - nr.md
      - channels.md
      - estimation.md
      - antennas.md
      - spatial.md
      - receiver.md
      - pulses.md
      - synchronization.md
      - radio.md
      - satellites.md
      - sensing.md
      - matlab.md
  - Results:
      - reproduction.md
      - comparisons.md
      - studies.md
      - accuracy.md
      - performance.md
  - Reference:
      - keys.md
      - api/frames.md
      - api/channels.md
      - api/receivers.md
      - api/links.md
      - api/sweeps.md
      - upgrading.md
      - glossary.md
  - How it works:
      - conventions.md
      - rare-errors.md
      - detection.md
      - architecture.md

theme:
  name: material
  font: false  # nothing is fetched from another site
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [manual.css]
extra: {generator: false}

hooks: [docs/tools/pages.py]
watch: [sionna_otfs]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_", "!_config$", "!^compute_output", "!^build$"]
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false  # it would leave out the methods, so pages.py adds whole classes
            line_length: 80
