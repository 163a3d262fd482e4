"""Starts the hosts' receivers: by a login to each, or by one Slurm step."""
