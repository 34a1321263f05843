"""What is made from a result and the data: loadings, rebuilt data and new samples' scores."""
