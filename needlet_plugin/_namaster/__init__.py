"""The comparison with NaMaster. The only layer that imports pymaster."""
