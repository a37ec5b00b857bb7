"""The points at which a run takes stock: it may end there, or revise its parameters."""
