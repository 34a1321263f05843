"""The pass over the data: planning, kernels and running."""
