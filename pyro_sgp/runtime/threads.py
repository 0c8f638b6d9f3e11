"""Taking turns with Pyro's handler stack, of which a process has one for all its threads."""

from threading import RLock

#: Held by ``fit`` while it runs a model, and by a posterior while it runs a user's Pyro statements.
HANDLERS = RLock()
