"""What fitted populations do: their tuning, their links to each other, their return, and their inner order."""
