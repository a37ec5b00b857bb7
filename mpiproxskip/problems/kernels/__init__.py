"""The compiled local steps."""
