"""Builds the chunks that a folder lacks from whatever it holds, and from patches."""
