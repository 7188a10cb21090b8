"""Axes and sky plots of plain arrays. matplotlib is imported only when a figure is drawn."""
