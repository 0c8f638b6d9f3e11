"""The models. They hold state and create Pyro sites; the algebra lives below them."""
