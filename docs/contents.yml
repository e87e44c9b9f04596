root: README
entries:
  - file: docs/getting-started
    title: Guide
    entries:
      - file: docs/choosing
      - file: docs/stata-and-r
      - file: docs/designs
      - file: docs/model
      - file: docs/reading-results
      - file: docs/narrowing
      - file: docs/dependence
      - file: docs/estimates
      - file: docs/standard-errors
      - file: docs/using-an-estimate
      - file: docs/tables-and-figures
      - file: docs/sources
      - file: docs/notation
  - file: notebooks/README
    entries:
      - glob: notebooks/[0-9]*
  - file: docs/reference
    title: Reference
    entries:
      - file: docs/api
      - file: docs/data
      - file: docs/criteria-and-cells
      - file: docs/inference
      - file: docs/loading-model
      - file: docs/diagnostics
      - file: docs/writing-a-criterion
      - file: docs/saving
      - file: docs/limits
  - file: docs/methods
    title: Methods
    entries:
      - file: docs/methods-of-estimates
      - file: docs/least-squares
      - file: docs/paper-map
      - file: docs/study
      - file: docs/architecture
  - file: docs/benchmarks
  - file: CHANGELOG
