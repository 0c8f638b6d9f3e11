"""``infer``: the whole posterior of a Pyro model that holds GPs."""
