"""The one loop that runs every method: parameters, stopping, the trace and checkpoints."""
