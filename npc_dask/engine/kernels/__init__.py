"""The arithmetic on a panel of features. It knows nothing of Dask."""
