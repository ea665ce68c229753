"""Every file that is read or written, other than the result."""
