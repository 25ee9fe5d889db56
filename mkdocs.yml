site_name: gfoi-jax
theme:
  name: readthedocs
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Families and Search become dataclasses at run time, which their source does not show.
            force_inspection: true
            merge_init_into_class: true
            docstring_options:
              ignore_init_summary: true
              warn_missing_types: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
nav:
  - Quick start: index.md
  - Train a model:
      - Training loops: training.md
      - The smoothed gradient: smoothed_gradient.md
  - Run batches:
      - Many problems at once: solve.md
      - Your own loop: search.md
      - Scaling out: scaling.md
  - Minimise a function:
      - minimize: minimize.md
      - Units, digits and success: success.md
      - Fitting: fitting.md
      - Noise: noise.md
      - Expensive evaluations: expensive.md
      - Tuning on a small budget: tuning.md
      - Several objectives: objectives.md
      - Checkpoints: checkpoints.md
      - Plots: plots.md
  - Search other spaces:
      - Families: families.md
      - The AUC classifier: classifier.md
  - Look up:
      - The method: method.md
      - Benchmarks: benchmarks.md
      - API: api.md
