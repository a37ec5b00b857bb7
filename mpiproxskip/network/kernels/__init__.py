"""Compiled mixing and compression."""
