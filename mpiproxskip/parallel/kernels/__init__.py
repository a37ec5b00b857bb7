"""Compiled helpers that both the problems and the network use."""
