"""Readers of NWB files, on disk or at a URL, and of Allen sessions."""
