"""The graph, its tasks and the checkpoint."""
