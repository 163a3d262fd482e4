"""Runs unattended: its configuration, its two roles, and its dealings with systemd."""
