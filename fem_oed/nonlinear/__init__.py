"""Beyond one linearisation: runs from the prior, Gauss-Newton, ensembles, nested Monte Carlo."""
