"""Simulated scans and problems, with their truth."""
