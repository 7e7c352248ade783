"""Internal: nonlocal terms and a local form, summed to one residual and its Jacobian."""
