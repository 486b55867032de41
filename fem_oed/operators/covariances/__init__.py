"""Covariances on a state or an unknown, and the forms in which users give them."""
