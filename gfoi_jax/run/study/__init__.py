"""`Study`: a run as single trials, which are asked for and told in any order, and its result."""
