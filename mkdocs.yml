site_name: jaxsqp
site_description: Nonlinear constrained optimization, native to JAX
use_directory_urls: false # So that the site also reads from disk.

theme:
  name: readthedocs
  navigation_depth: 2

nav:
  - Getting started: index.md
  - Guide:
      - problems.md
      - presolve.md
      - batches.md
      - derivatives.md
      - sparse.md
      - fitting.md
      - control.md
      - control-recipes.md
      - stiff.md
      - watching.md
      - statuses.md
      - debugging.md
      - precision.md
      - scipy.md
      - ampl.md
      - casadi.md
      - torch.md
      - deployment.md
  - Methods:
      - methods/index.md
      - methods/sqp.md
      - methods/interior-point.md
      - methods/matrix-free.md
      - methods/lucidi.md
      - methods/he-diao-gao.md
      - methods/tzallas-rustem.md
      - methods/hager.md
      - methods/garcia-mangasarian.md
      - methods/exact-lagrangian.md
  - Reference:
      - benchmarks.md
      - limits.md
      - native.md
      - architecture.md
      - api.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_attribute_values: false
            separate_signature: true
            docstring_section_style: list
            members_order: source
            # A method's `init` and `step` are for the driver, not for users.
            filters: ["!^_", "!^(init|step)$"]
