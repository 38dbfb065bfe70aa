"""The tables and figures of the paper, each a named experiment."""
