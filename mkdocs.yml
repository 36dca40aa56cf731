site_name: Spinwire
site_description: An emulated MRI scanner and an online reconstruction server
use_directory_urls: false  # so that the pages also open straight from the disk
extra_css: [site.css]
hooks: [tools/site.py]
watch: [README.md, CONTRIBUTING.md]

theme:
  name: material
  font: false  # the default fonts come from another host
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  anchors: warn
  omitted_files: warn

nav:
  - Manual:
      - Spinwire: index.md
      - tutorial.md
      - gallery.md
      - console.md
      - algorithms.md
      - Jobs:
          - real-time-imaging.md
          - writing-an-algorithm.md
          - feedback.md
          - your-own-files.md
          - testing-a-server.md
          - training-data.md
          - deploying.md
      - The project:
          - comparison.md
          - contributing.md
          - architecture.md
  - Reference:
      - Contents: reference/README.md
      - From the code:
          - reference/commands.md
          - reference/settings.md
          - reference/parameters.md
          - reference/api.md
      - The scanner:
          - reference/scanning.md
          - reference/signal-model.md
          - reference/steering.md
          - reference/pulseq.md
          - reference/files.md
          - reference/python.md
          - reference/conformance.md
      - The reconstruction:
          - reference/assembly.md
          - reference/real-data.md
          - reference/parallel-imaging.md
          - reference/partial-fourier.md
          - reference/non-cartesian.md
          - reference/epi.md
          - reference/real-time.md
          - reference/off-resonance.md
          - reference/maps.md
      - The server:
          - reference/server.md
          - reference/plugins.md
          - reference/protocol.md
          - reference/benchmarks.md
