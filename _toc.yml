format: jb-book
root: book/index
parts:
  - caption: Start
    chapters:
      - file: book/start/choose
      - file: book/start/kalman
      - file: book/start/notation
  - caption: I. Unknown parameters
    chapters:
      - file: book/parameters/least-squares
      - file: book/parameters/gauss-markov
      - file: book/parameters/recursion
      - file: book/parameters/bounded
      - file: book/parameters/hilbert-space
  - caption: II. Indirectly observed processes
    chapters:
      - file: book/indirect/rkhs
      - file: book/indirect/integral-observations
      - file: book/indirect/kalman-bucy
  - caption: III. Unknown inputs
    chapters:
      - file: book/unknown-inputs/mixed-regression
      - file: book/unknown-inputs/wiener-hopf
      - file: book/unknown-inputs/filter
      - file: book/unknown-inputs/identities
  - caption: IV. Unknown noise
    chapters:
      - file: book/unknown-noise/saddle-point
      - file: book/unknown-noise/dual
      - file: book/unknown-noise/example
      - file: book/unknown-noise/sampled-data
  - caption: V. Bounded and random disturbances
    chapters:
      - file: book/mixed-disturbances/why-mix
      - file: book/mixed-disturbances/multiestimates
      - file: book/mixed-disturbances/inclusion
      - file: book/mixed-disturbances/example
      - file: book/mixed-disturbances/intervals
      - file: book/mixed-disturbances/channel
  - caption: VI. From data to a promise
    chapters:
      - file: book/from-data/fitting
      - file: book/from-data/bands
      - file: book/from-data/coverage
  - caption: VII. In practice
    chapters:
      - file: book/practice/comparison
      - file: book/practice/nile
      - file: book/practice/co2
      - file: book/practice/longley
      - file: book/labs/sweeping
        sections:
          - file: book/labs/bounded
          - file: book/labs/indirect
          - file: book/labs/unknown_input
          - file: book/labs/minimax
          - file: book/labs/inclusion
          - file: book/labs/your_data
          - file: book/labs/forecast
  - caption: Reference
    chapters:
      - file: book/reference/reproduction
      - file: book/reference/corrections
      - file: book/reference/results
      - file: book/reference/api
      - file: book/reference/methods
      - file: book/reference/sweeps
      - file: book/reference/benchmarks
      - file: book/reference/bibliography
