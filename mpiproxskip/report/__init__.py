"""Run folders, models, tables and figures."""
