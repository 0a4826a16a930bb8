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
extra_css: [site.css]
markdown_extensions:
  - tables
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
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
  - Overview: index.md
  - install.md
  - Tutorials: [tutorials/compare-methods.md, tutorials/probe-safely.md, tutorials/find-a-fault.md, tutorials/jax-library.md, tutorials/design-by-gradient.md]
  - Background: [concepts.md, sets.md, guarantees.md]
  - Guides: [methods.md, your-plant.md, tolerances.md, signals.md, closed-loops.md, comparisons.md, whole-plants.md, nonlinear.md, tuning.md, gradients.md, objectives.md, analysis.md, adding-a-method.md, gpus.md]
  - Reference: [study-file.md, logs.md, command-line.md, api.md]
  - Measurements: [papers.md, performance.md]
  - For maintainers: [contributing.md, architecture.md, kernels.md]
