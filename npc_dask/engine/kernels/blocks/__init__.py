"""Kernels for any number of samples, on blocks of rows or of columns of the data."""
