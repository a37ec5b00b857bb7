"""Loading MPI, launching ranks, counted collectives, and failing together."""
