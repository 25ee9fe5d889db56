"""The phases of a search. Each asks for points and is told their values: see `base.Phase`."""
