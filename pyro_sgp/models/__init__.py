"""The models. They hold state and create Pyro statements; the algebra lives below them."""
