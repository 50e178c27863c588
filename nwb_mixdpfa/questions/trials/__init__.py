"""What populations do in trials, by condition."""
