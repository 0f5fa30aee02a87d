"""Whether a model describes its data: replicates, residuals and the influence of the priors."""
