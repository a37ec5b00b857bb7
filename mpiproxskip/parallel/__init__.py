"""Launching ranks, the transport between them, and failing together. Only this folder uses MPI."""
