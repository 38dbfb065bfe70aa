"""What a source records at each fix beside its time and place: depth, wind, errors, the drogue."""
