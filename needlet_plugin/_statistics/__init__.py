"""One module for each question that a user asks of a map: its measurement, result and figure."""
