"""What a detector counts. Each signal turns points of the diffraction plane into named arrays."""
