"""From any table's typed columns to features and labels."""
