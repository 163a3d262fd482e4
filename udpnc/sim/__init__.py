"""Experiments that need no network: the real protocol in virtual time."""
