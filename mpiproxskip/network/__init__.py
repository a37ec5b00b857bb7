"""Graphs, mixing weights, the shared coin, and the exchange between neighbours."""
