"""Fits to measured patterns and spectra."""
