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
  - Find populations:
      - Load a recording: loading.md
      - Give behaviour and events: series.md
      - Choose settings: choosing-settings.md
      - Fit: fitting.md
      - Check what repeats: trust.md
  - Ask what they do:
      - In trials: trials.md
      - Tuning, links and reactivation: activity.md
      - Epochs, anatomy and behaviour: comparing.md
      - What a fit predicts: prediction.md
  - Publish:
      - The report and figures: report.md
      - Browsing a result: explore.md
      - Many recordings and animals: batch.md
  - Reference:
      - Command line: cli.md
      - Python at a glance: api.md
      - Functions and classes: reference/functions.md
      - Figures: reference/figures.md
      - The results format: format.md
      - Loading recipes: recipes.md
  - Methods and evidence:
      - The default method: method.md
      - Assemblies: assemblies.md
      - The tests of activity: activity-methods.md
      - The published sampler: paper-method.md
      - Accuracy: accuracy.md
      - How often verdicts are false: verdicts.md
      - chance.md
      - Performance: performance.md
      - The paper's simulation: simulation-study.md
      - The paper's recording: neuropixels-study.md
  - Develop:
      - Architecture: architecture.md
