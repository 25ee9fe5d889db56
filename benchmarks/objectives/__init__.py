"""How good, and how quick, is the trade-off that `pareto` finds between several objectives?"""
