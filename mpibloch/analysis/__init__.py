"""What needs only a result: EMCD maps, sites, spectra and sum rules."""
