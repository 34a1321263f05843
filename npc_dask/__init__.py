"""How many principal components are real? One Dask pass and a statistical test."""
