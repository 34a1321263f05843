"""Text, plots, HTML and score files, made from records."""
