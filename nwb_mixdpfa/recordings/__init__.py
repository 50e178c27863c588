"""From a source to counts."""
