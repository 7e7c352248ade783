"""Internal: the pairs of clusters that interact through skeletons."""
