"""New samples on known components."""
