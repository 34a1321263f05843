"""The public functions, and `Gram`, `Result` and `Plan`."""
