"""Settings for all tests, the docstrings' examples among them."""

import jax

# Virtual devices for the tests of `mesh`. Other tests run on JAX's default device, whatever it is.
jax.config.update("jax_num_cpu_devices", 4)
