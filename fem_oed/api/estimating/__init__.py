"""The steps of `assimilate`: its readings, the routes to an estimate, and their diagnosis."""
