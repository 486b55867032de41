"""Sensors, their noise, their readings, and the candidates that group them."""
