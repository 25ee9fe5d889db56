"""A call's options, checked, and all that follows from them: its budget, and its scope."""
