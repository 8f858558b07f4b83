site_name: dtrs
site_description: Retail sales forecasts with intervals

# A broken link or anchor, or a page that is missing from `nav`, fails the build.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The site opens straight from its files, and loads nothing from elsewhere.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

hooks: [docs/plugins/mathml.py]
extra_css: [math.css]
exclude_docs: plugins/

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false}
            docstring_section_style: list
            extensions: [docs/plugins/example_sections.py]
            filters: ["!^_", "!^fitted$"]
            group_by_category: false
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial:
      - tutorial/python.md
      - tutorial/command-line.md
      - tutorial/recommendations.md
  - Guides:
      - guides/reading.md
      - guides/report.md
      - guides/periods.md
      - guides/prices.md
      - guides/stock-outs.md
      - guides/promotions.md
      - guides/calendar.md
      - guides/corrections.md
      - guides/orders.md
      - guides/budget.md
      - guides/recommendations.md
      - guides/accuracy.md
      - guides/python.md
      - guides/schedule.md
      - guides/deployment.md
      - guides/databases.md
      - guides/large-panels.md
  - The model:
      - model/auto.md
      - model/seasons.md
      - model/rivals.md
      - model/intervals.md
      - model/cleaning.md
      - model/new-and-gone.md
      - model/recommendations.md
      - model/dtrs.md
      - model/reproduction.md
  - Reference:
      - reference/glossary.md
      - reference/commands.md
      - reference/settings.md
      - reference/python.md
      - reference/inputs.md
      - reference/files.md
      - reference/outputs.md
      - reference/workspace.md
      - reference/gates.md
      - reference/limits.md
      - reference/accuracy.md
      - reference/performance.md
      - reference/development.md
