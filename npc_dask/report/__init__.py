"""Text, plots and HTML, made from a Result."""
