"""`thermal = "rechannelled"`: what becomes of the electrons that "tds" takes out of the Bloch field."""
