"""Genotype calls."""
