"""A model's arguments, and their assembly into a design, a parameter space and a likelihood."""
