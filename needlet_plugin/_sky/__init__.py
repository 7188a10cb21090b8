"""The model of the sky and its draws; the scales, their points, and what the mask does to them."""
