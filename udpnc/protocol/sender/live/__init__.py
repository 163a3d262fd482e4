"""What a sender does otherwise for a live stream. `machine.LiveSender` is the interface."""
