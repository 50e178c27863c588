"""How the populations of epochs differ."""
