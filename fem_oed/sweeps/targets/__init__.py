"""A target's covariance with the readings, and H from it."""
