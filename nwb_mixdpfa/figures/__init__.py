"""Figures on Matplotlib axes. ``report/plot.py`` lists those that are public."""
