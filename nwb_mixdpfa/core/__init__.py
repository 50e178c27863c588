"""The types that all other folders pass around."""
