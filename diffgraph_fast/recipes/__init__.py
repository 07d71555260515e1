"""A whole fit: `fitting` runs its stages and returns a `result`, which `saving` stores."""
