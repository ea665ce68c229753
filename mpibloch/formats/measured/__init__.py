"""The files that microscopes and their programs write: one reader for each format."""
