"""Fields from VTK, XDMF and netCDF files, carried to the model's mesh."""
