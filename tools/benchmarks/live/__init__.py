"""How soon a live stream arrives."""
