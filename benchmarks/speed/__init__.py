"""How much time and memory does the library itself take?"""
