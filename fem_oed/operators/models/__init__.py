"""What a model offers, its time schemes, and the models that need no mesh."""
