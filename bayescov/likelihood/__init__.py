"""The normal likelihood of collapsed data, in NumPy. Solvers differ in how they apply Σ⁻¹."""
