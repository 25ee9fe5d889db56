"""How near does a method get to the least mean of a noisy objective?"""
