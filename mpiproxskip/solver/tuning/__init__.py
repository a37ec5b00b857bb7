"""Choosing a run's parameters, and revising them as it goes."""
