"""The domain: starts, and the map between pytrees and vectors."""
