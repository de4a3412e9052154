site_name: kinising-ppl
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - style.css
hooks:
  - docs/hooks.py
exclude_docs: |
  *.py
  __pycache__
markdown_extensions:
  - md_in_html
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true  # without it, signatures are left out too
            show_root_full_path: false
            show_bases: false
            separate_signature: true
            heading_level: 3
            merge_init_into_class: true
            filters: ["!^_"]
            show_signature_annotations: false
            line_length: 100
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: true
nav:
  - Start:
      - index.md
      - conventions.md
      - families.md
  - Tasks:
      - recordings.md
      - fitting.md
      - spike-trains.md
      - counts.md
      - checks.md
      - edges.md
      - unrecorded.md
      - reporting.md
      - changes.md
      - forecasts.md
      - bayesian.md
      - own-models.md
      - methods.md
      - glauber.md
      - soft-spins.md
      - paper.md
      - ensembles.md
      - sparse.md
      - learning-curves.md
      - unknown-couplings.md
  - Real recordings:
      - synapse.md
      - w-maze.md
      - retina.md
  - The mathematics:
      - mathematics.md
  - Evidence:
      - calibration.md
      - fitting-measured.md
      - methods-measured.md
      - continuous-measured.md
      - edges-measured.md
      - unrecorded-measured.md
      - counts-measured.md
      - changes-measured.md
      - unknown-couplings-measured.md
  - Reference:
      - command.md
      - storage.md
      - limits.md
      - benchmarks.md
      - architecture.md
      - reference.md
