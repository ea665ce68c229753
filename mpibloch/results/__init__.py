"""Reading a result file."""
