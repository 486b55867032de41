"""Any weak form as a model: its stages, and its response to a variable."""
