"""The steps of `place`: its request, the searches, and the analysis of their design."""
