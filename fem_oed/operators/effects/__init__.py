"""Site effects, as further rows of the state."""
