"""The default method: every term, to within a tolerance."""
