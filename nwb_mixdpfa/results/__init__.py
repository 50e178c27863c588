"""Results out to NWB and CSV, and back."""
