"""Losses, penalties, the change of variables, and the local steps that every method takes."""
