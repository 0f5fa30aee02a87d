"""The public `Model`, `Estimate` and `Posterior`: documented methods that call the layers below."""
