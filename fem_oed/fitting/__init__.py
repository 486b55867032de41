"""Learning a case from readings, and testing it against them."""
