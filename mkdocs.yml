site_name: fairfeeder
site_description: A fair, unattended energy market for a constrained distribution feeder
site_dir: build/manual
strict: true
# Pages then also open straight from the folder. Search needs a server, such as `mkdocs serve`.
use_directory_urls: false
exclude_docs: /pictures/

theme:
  name: readthedocs
  highlightjs: false # it would be fetched from elsewhere
  navigation_depth: 2
extra_css: [style/manual.css]
plugins:
  - search:
      # So that `confidence` finds `margins.confidence`.
      separator: '[\s\-.,/`()\[\]]+'
markdown_extensions:
  - toc:
      permalink: "#"

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start here: index.md
  - who.md
  - Study a feeder:
      - first-study.md
      - study.md
      - first-plan.md
      - feeders.md
      - simbench.md
      - backtesting.md
      - results.md
      - reports.md
      - method.md
      - scheduling.md
      - paper.md
      - alma.md
  - Run a community:
      - community.md
      - files.md
      - sources.md
      - devices.md
      - inverters.md
      - limits.md
      - real-time.md
      - guard.md
      - operating.md
      - upgrading.md
      - store.md
      - web.md
      - controllers.md
      - billing.md
      - troubleshooting.md
  - Contribute:
      - architecture.md
      - performance.md
  - Reference:
      - reference/glossary.md
      - reference/site.md
      - reference/commands.md
      - reference/python.md
      - reference/tables.md
      - reference/backtest-tables.md
      - reference/files.md
      - reference/sources.md
      - reference/feeders.md
      - reference/triggers.md
      - reference/solver.md
      - reference/experiment.md
