"""Mesh and field files as plain arrays, one module a format. Nothing here communicates."""
