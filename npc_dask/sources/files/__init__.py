"""Locations, and the bytes and lines that they hold."""
