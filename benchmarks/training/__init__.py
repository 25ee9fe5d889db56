"""How well, and at what cost, does the smoothed gradient train a network?"""
