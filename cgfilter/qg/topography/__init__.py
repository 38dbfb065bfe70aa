"""The bottom and the scalar parameters of a flow, from its surface."""
