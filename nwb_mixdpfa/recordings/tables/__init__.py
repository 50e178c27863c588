"""Epochs and unit labels from tables, as people save them."""
