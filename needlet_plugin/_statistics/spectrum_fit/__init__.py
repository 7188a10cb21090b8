"""The fit of changes to a spectrum, and the slips that can explain a misfit."""
