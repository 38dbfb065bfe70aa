"""The general filters, one to a module. None knows about fluids."""
