"""Decides what `exclude` and `include` leave out."""
