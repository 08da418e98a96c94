# The manual as a site. `mkdocs serve` shows it on this machine only, and `mkdocs build` writes it to site/.
site_name: bigfam
site_description: Genetic ancestry scores for cohorts that mix families and unrelated people
strict: true
use_directory_urls: false  # the pages then also open as plain files, although the search needs a server
exclude_docs: "*.tsv"

validation:
  nav:
    omitted_files: warn
    absolute_links: warn
  links:
    absolute_links: warn
    unrecognized_links: warn
    anchors: warn

theme:
  name: material
  font: false  # the default would load fonts from another site
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      # The same anchors as where the Markdown is read in a repository.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            extensions: [scripts/manual_defaults.py]
            heading_level: 3
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial:
      - Installing: install.md
      - A first analysis: tutorial.md
  - How-to guides:
      - Read the report: report.md
      - Analyse one sample or one family: panel.md
      - Pass covariates to an association tool: gwas.md
      - Check the pedigree, sex and a new batch: study.md
      - Assign samples to groups: groups.md
      - Score new samples: projection.md
      - Switch from plink2, KING or GENESIS: switching.md
      - Run in a pipeline: pipelines.md
      - Use Python: python.md
      - Use sgkit: sgkit.md
      - Limit memory, or run on a cluster: clusters.md
  - Reference:
      - Command line: command-line.md
      - Python functions: api.md
      - Inputs: inputs.md
      - Outputs: outputs.md
      - The run summary: summary-json.md
      - Warnings: warnings.md
      - Simulation: simulation.md
      - Store formats: formats.md
      - Glossary: glossary.md
  - Explanation:
      - Which components are ancestry: components.md
      - How relatives are found: relatives.md
      - The methods and solvers: methods.md
      - Validation: validation.md
      - Performance: performance.md
      - Architecture: architecture.md
