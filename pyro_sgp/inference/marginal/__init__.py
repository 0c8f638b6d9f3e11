"""``marginalized``: integrates the GPs out of a Pyro model that is known only by running it."""
