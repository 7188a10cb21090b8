"""What every layer shares: types, limits, warnings, progress and the base of results."""
