"""What one rank does between checks."""
