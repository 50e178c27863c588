"""Whether a fit can be trusted, and which of its populations repeat."""
