"""With no settings, is the minimum found, and can a reported success be trusted?"""
