"""Small textbook models."""
