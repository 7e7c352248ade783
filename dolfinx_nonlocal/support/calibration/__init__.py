"""Internal: every constant that was fitted by measurement, with its reason and its benchmark."""
