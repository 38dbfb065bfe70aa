"""What follows from a layered model and its history: coordinates, closures and noises."""
