"""What the command runs: simulate, calibrate, assimilate, score, report."""
