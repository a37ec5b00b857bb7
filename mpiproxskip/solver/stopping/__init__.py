"""Deciding that a run is over, and saying why."""
