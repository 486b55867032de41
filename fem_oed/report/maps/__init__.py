"""Drawing scenes with PyVista."""
