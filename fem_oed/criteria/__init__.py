"""The Gram matrix G, and the criteria and estimators that score a design."""
