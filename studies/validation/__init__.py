"""The studies that `validate.py` runs."""
