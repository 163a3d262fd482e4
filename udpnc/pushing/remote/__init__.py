"""What runs on each host: `udpnc push --serve`."""
