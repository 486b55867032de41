"""Tables as people save them, from their bytes to sites, series, readings and scenarios."""
