"""Readers of spike sorters' folders and of live objects."""
