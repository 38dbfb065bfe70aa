"""From what a user brings to the data of the model: cleaned tracks, legs and fields."""
