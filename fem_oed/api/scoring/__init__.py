"""The scores of a given design, by whichever route its problem needs."""
