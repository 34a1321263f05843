"""Plain, sparse and labelled arrays, in memory or in NumPy's files."""
