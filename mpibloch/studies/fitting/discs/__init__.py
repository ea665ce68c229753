"""The fit of an elastic pattern, which is made of discs."""
