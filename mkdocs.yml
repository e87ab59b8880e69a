site_name: sbc-lab
site_description: Sideband cooling of a trapped 40Ca+ ion with ARTIQ
use_directory_urls: false  # So that the built site also opens from a folder, with no server.
exclude_docs: tools/
extra_css: [style.css]

theme:
  name: readthedocs
  highlightjs: false  # It would be loaded from another host; Pygments highlights instead.
  navigation_depth: 2

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            separate_signature: true
            show_signature_annotations: true

nav:
  - index.md
  - Tutorial: tutorial.md
  - How-to:
      - your-lab.md
      - experiments.md
      - calibration.md
      - diagnose.md
      - fitting.md
      - testing.md
      - power-meter.md
      - study.md
      - api.md
      - contributing.md
  - Reference:
      - commands.md
      - lab-toml.md
      - formats.md
      - records.md
      - reference/sim.md
      - reference/experiments.md
      - reference/lab.md
      - reference/fits.md
  - Explanation:
      - physics.md
      - hardware.md
      - virtual-lab.md
      - virtual-ion.md
      - benchmarks.md
      - architecture.md
