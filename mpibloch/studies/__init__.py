"""What runs simulations of its own: planning, convergence and fits."""
