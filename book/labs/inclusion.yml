# The grid that `make sweep` runs book/labs/inclusion.ipynb over.
version: 1
grid:
  kappa: [1.2, 1.3, 1.4, 1.5]
  step: [15, 30]
  gamma: 2e-2
