"""How does the library do on whole tasks, the paper's among them?"""
