"""Component separation: from frequency maps to one clean map."""
