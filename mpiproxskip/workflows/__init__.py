"""What the commands do, from their settings to their folders."""
