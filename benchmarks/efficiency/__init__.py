"""How many evaluations does a good answer take, beside other optimisers?"""
