"""The steps of `fit`: the problems that it tries, the sites, and the validation."""
