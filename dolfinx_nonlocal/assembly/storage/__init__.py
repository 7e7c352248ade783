"""Internal: the dense, sparse and hierarchical matrices that assemblers fill."""
