"""NetCDF, and the HDF5 that it rests on."""
