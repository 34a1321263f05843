"""The pass over the data: plan, kernel, graph, checkpoint and cluster."""
