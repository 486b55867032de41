"""Sensor placement for imperfect PDE models."""
