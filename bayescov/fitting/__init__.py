"""From a likelihood and priors to a maximum or to draws."""
