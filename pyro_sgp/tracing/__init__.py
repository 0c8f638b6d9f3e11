"""Reruns a model that is known only by running it, and finds out how it depends on f."""
