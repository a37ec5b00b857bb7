"""Compiled parsing."""
