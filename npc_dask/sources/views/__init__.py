"""Sources made from sources: selected, joined or masked, and still unread."""
