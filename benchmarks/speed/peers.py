"""Drive evosax's strategies the way its own examples do."""

import jax


def evosax_parts(strategy, loss, x0, params=None):
    """`key ↦ the first state`, and a step for `lax.scan` over keys."""
    params = strategy.default_params if params is None else params

    def step(state, key):
        ask_key, tell_key = jax.random.split(key)
        population, state = strategy.ask(ask_key, state, params)
        state, _ = strategy.tell(tell_key, population, jax.vmap(loss)(population), state, params)
        return state, None

    return lambda key: strategy.init(key, x0, params), step


def evosax_run(strategy, loss, x0, num_steps, params=None):
    """`key ↦ the final state`: one scan, in which the strategy tracks its best point."""
    start, step = evosax_parts(strategy, loss, x0, params)

    def run(key):
        init_key, key = jax.random.split(key)
        return jax.lax.scan(step, start(init_key), jax.random.split(key, num_steps))[0]

    return run
