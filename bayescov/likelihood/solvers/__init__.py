"""Ways to apply Σ⁻¹. Each suits a kind of Σ, and all give the same numbers."""
