site_name: zonojax
site_description: Set-based fault diagnosis in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [docs/hooks.py]
exclude_docs: "*.py*"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "^__call__$"]
            # One entry of a docstring may describe several arguments.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
nav:
  - index.md
  - Start: [concepts.md, your-plant.md, methods.md]
  - Use: [study-file.md, closed-loops.md, comparisons.md, logs.md, whole-plants.md, nonlinear.md, command-line.md, gpus.md, tuning.md, analysis.md]
  - Extend: [api.md, adding-a-method.md, kernels.md, architecture.md]
  - Evidence: [guarantees.md, papers.md, performance.md]
