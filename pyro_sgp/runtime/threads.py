"""A lock on Pyro's handler stack, which all the threads of a process share."""

from threading import RLock

#: Held by ``fit`` while it runs a model, and by a posterior while it runs a user's Pyro statements.
HANDLERS = RLock()
