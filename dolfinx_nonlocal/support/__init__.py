"""Internal: MPI manners, argument checks, threads, fitted constants and vector types."""
