"""`Run`: the strategy on the host, for all the restarts and rounds of a call."""
