"""Internal: reference rules, and rules for pairs of simplices that are close, steep or cut."""
