"""Standard errors for a finished fit. The solver knows nothing of them."""
