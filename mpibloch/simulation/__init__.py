"""The one route from an experiment to numbers. Nothing here knows MPI or files."""
