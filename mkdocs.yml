site_name: nwb-mixdpfa
site_description: Find functional populations of neurons in spike-sorted recordings
use_directory_urls: false  # so that the built site also reads from a disk
exclude_docs: /site_hooks.py
hooks: [docs/site_hooks.py]
watch: [nwb_mixdpfa, tutorials]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    primary: blue grey

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

validation:
  nav:
    omitted_files: warn
  links:
    anchors: warn
    unrecognized_links: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_toc_entry: false
            show_source: false
            heading_level: 2

nav:
  - Start:
      - index.md
      - Reading a result: reading.md
  - Tutorials:
      - A trial task (mouse ALM): tutorials/4_trial_task.md
      - A ring (head direction): tutorials/5_head_direction.md
      - A task and after it (Neuropixels): tutorials/6_task_and_after.md
      - A first clustering (simulated): tutorials/1_first_clustering.md
      - Epochs of an Allen file (simulated): tutorials/2_allen_epochs.md
      - From SpikeInterface (simulated): tutorials/3_spikeinterface.md
  - Guide:
      - loading.md
      - series.md
      - fitting.md
      - trust.md
      - activity.md
      - comparing.md
      - report.md
      - batch.md
  - Reference:
      - cli.md
      - api.md
      - reference/functions.md
      - reference/figures.md
      - format.md
      - Loading recipes: recipes.md
  - Evidence and methods:
      - evidence.md
      - method.md
      - assemblies.md
      - statistics.md
      - paper-method.md
  - Develop:
      - architecture.md
