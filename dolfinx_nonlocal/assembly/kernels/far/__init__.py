"""Internal: far pairs of clusters, through their skeletons."""
