"""`solve`: the step, with the rules that stop it and the verdict on its answer."""
