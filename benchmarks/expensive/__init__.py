"""What happens when evaluations are slow, fail, return late or are interrupted?"""
