"""Case files and tables, turned into a problem."""
