"""Cluster files, and starting, watching and stopping workers."""
