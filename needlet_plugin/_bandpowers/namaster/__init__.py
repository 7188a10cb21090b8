"""The comparison with NaMaster."""
