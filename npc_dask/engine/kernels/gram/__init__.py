"""X Xᵀ, and the fast paths for integers and for sparse features."""
