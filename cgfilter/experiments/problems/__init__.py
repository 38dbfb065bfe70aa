"""What a filter is run on: models, a record, and what to judge it against."""
