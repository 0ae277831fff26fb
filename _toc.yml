format: jb-book
root: book/index
parts:
  - caption: Start
    chapters:
      - file: book/start/kalman
  - caption: IV. Unknown noise
    chapters:
      - file: book/unknown-noise/saddle-point
      - file: book/unknown-noise/dual
      - file: book/unknown-noise/example
  - caption: V. Bounded and random disturbances
    chapters:
      - file: book/mixed-disturbances/multiestimates
      - file: book/mixed-disturbances/inclusion
      - file: book/mixed-disturbances/example
  - caption: Reference
    chapters:
      - file: book/reference/reproduction
      - file: book/reference/api
      - file: book/reference/methods
      - file: book/reference/bibliography
