"""What is set up at the microscope: specimen, illumination and detector, and the means over them."""
