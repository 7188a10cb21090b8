"""How two masks couple the scales, and how that is undone."""
