"""Banks, masks, fields and the needlet transform."""
