"""What is made of an estimated flow: maps, drift, scores and the report."""
