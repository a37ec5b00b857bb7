"""One file for each format. Each gives batches of typed columns, or blocks of rows."""
