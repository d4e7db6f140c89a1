site_name: jaxpdae
theme:
  name: readthedocs
  highlightjs: false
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
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            members_order: source
            filters: ["!^_", "!^tree_"]
nav:
  - Start: index.md
  - Learn:
      - tutorial.md
      - identification.md
      - recipes.md
      - regions.md
      - boxes.md
      - shapes.md
      - models.md
  - Coming from:
      - pdepe.md
      - py-pde.md
      - fipy.md
  - Use:
      - problem-files.md
      - api.md
      - command-line.md
      - fitting.md
      - data.md
      - accuracy.md
      - analysis.md
      - sweeps.md
      - sensitivity.md
      - reference.md
  - Understand:
      - methods.md
      - discrete-equations.md
      - narrow-terms.md
      - paper.md
      - performance.md
      - limits.md
      - architecture.md
